openapi: 3.1.0
info:
  title: Sluice
  version: "1"
  description: >-
    Paced queues and rate limits. api.md, beside this file, is the manual. A request with an unknown field, query
    parameter or Sluice-* header is refused. An answer may gain fields. A node with no tokens asks for none.
servers: [{url: "http://127.0.0.1:8080"}]
security: [{token: []}]
tags: [{name: jobs}, {name: queues}, {name: limits}, {name: node}]

paths:
  /v1/queues/{queue}/jobs:
    parameters:
      - $ref: "#/components/parameters/queue"
    post:
      operationId: submitJob
      tags: [jobs]
      summary: Submit one job, whose payload is the body
      description: Content-Type, and each header Sluice-Meta-NAME, are passed to the consumer.
      requestBody:
        content: {"*/*": {}}
      parameters:
        - $ref: "#/components/parameters/Sluice-Key"
        - $ref: "#/components/parameters/Sluice-Cost"
        - $ref: "#/components/parameters/Sluice-Deferrable"
        - $ref: "#/components/parameters/Sluice-Priority"
        - $ref: "#/components/parameters/Sluice-Delay"
        - $ref: "#/components/parameters/Sluice-TTL"
        - $ref: "#/components/parameters/Idempotency-Key"
        - $ref: "#/components/parameters/traceparent"
        - $ref: "#/components/parameters/Prefer"
      responses:
        "202":
          description: The job is stored
          headers:
            Location: {$ref: "#/components/headers/Location"}
          content: {application/json: {schema: {$ref: "#/components/schemas/Job"}}}
        "200":
          description: The job ended within the wait
          headers:
            Location: {$ref: "#/components/headers/Location"}
          content: {application/json: {schema: {$ref: "#/components/schemas/Job"}}}
        default: {$ref: "#/components/responses/Problem"}
    get:
      operationId: listJobs
      tags: [jobs]
      summary: List jobs
      parameters:
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/pageSize"
      responses:
        "200":
          description: A page
          content: {application/json: {schema: {$ref: "#/components/schemas/JobPage"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}/jobs/{id}:
    parameters:
      - $ref: "#/components/parameters/queue"
      - $ref: "#/components/parameters/id"
    get:
      operationId: getJob
      tags: [jobs]
      summary: Look at a job
      responses:
        "200":
          description: The job
          content: {application/json: {schema: {$ref: "#/components/schemas/Job"}}}
        default: {$ref: "#/components/responses/Problem"}
    delete:
      operationId: cancelJob
      tags: [jobs]
      summary: Cancel a job that is not leased and has not ended
      responses:
        "200":
          description: The job, cancelled
          content: {application/json: {schema: {$ref: "#/components/schemas/Job"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}/batch:
    parameters:
      - $ref: "#/components/parameters/queue"
    post:
      operationId: submitBatch
      tags: [jobs]
      summary: Submit up to 1,000 jobs
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/BatchRequest"}}}
      responses:
        "200":
          description: A job or an error for each, in order
          content: {application/json: {schema: {$ref: "#/components/schemas/BatchResponse"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}/pull:
    parameters:
      - $ref: "#/components/parameters/queue"
    post:
      operationId: pullJobs
      tags: [jobs]
      summary: Lease jobs as they come due
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/PullRequest"}}}
      responses:
        "200":
          description: The jobs, or none after the wait
          content: {application/json: {schema: {$ref: "#/components/schemas/PullResponse"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}/settle:
    parameters:
      - $ref: "#/components/parameters/queue"
    post:
      operationId: settleJobs
      tags: [jobs]
      summary: Say what became of leased jobs
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/SettleRequest"}}}
      responses:
        "200":
          description: The settlements are stored
          content: {application/json: {schema: {$ref: "#/components/schemas/SettleResponse"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues:
    get:
      operationId: listQueues
      tags: [queues]
      summary: List the queues that the token is for
      responses:
        "200":
          description: The queues
          content: {application/json: {schema: {$ref: "#/components/schemas/QueueList"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}:
    parameters:
      - $ref: "#/components/parameters/queue"
    get:
      operationId: getQueue
      tags: [queues]
      summary: Look at a queue
      responses:
        "200":
          description: The queue
          content: {application/json: {schema: {$ref: "#/components/schemas/Queue"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}/keys:
    parameters:
      - $ref: "#/components/parameters/queue"
    get:
      operationId: listKeys
      tags: [queues]
      summary: List a queue's keys
      parameters:
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/pageSize"
        - $ref: "#/components/parameters/sort"
      responses:
        "200":
          description: A page
          content: {application/json: {schema: {$ref: "#/components/schemas/KeyPage"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}/pause:
    parameters:
      - $ref: "#/components/parameters/queue"
    post:
      operationId: pause
      tags: [queues]
      summary: Pause a queue or a key
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Target"}}}
      responses:
        "200":
          description: The queue or the key
          content: {application/json: {schema: {$ref: "#/components/schemas/QueueOrKey"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}/resume:
    parameters:
      - $ref: "#/components/parameters/queue"
    post:
      operationId: resume
      tags: [queues]
      summary: Resume a queue or a key
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Target"}}}
      responses:
        "200":
          description: The queue or the key
          content: {application/json: {schema: {$ref: "#/components/schemas/QueueOrKey"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}/override:
    parameters:
      - $ref: "#/components/parameters/queue"
    post:
      operationId: override
      tags: [queues]
      summary: Set rates that win over the file until cleared
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/OverrideRequest"}}}
      responses:
        "200":
          description: The queue or the key
          content: {application/json: {schema: {$ref: "#/components/schemas/QueueOrKey"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}/purge:
    parameters:
      - $ref: "#/components/parameters/queue"
    post:
      operationId: purge
      tags: [queues]
      summary: Cancel jobs, but for leased ones
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Scope"}}}
      responses:
        "200":
          description: How many were cancelled
          content: {application/json: {schema: {$ref: "#/components/schemas/Purged"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/queues/{queue}/replay:
    parameters:
      - $ref: "#/components/parameters/queue"
    post:
      operationId: replay
      tags: [queues]
      summary: Bring dead jobs back
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Scope"}}}
      responses:
        "200":
          description: How many were brought back
          content: {application/json: {schema: {$ref: "#/components/schemas/Replayed"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/check:
    post:
      operationId: check
      tags: [limits]
      summary: Spend all of the costs, or none
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/CheckRequest"}}}
      responses:
        "200":
          description: Allowed
          headers:
            RateLimit: {$ref: "#/components/headers/RateLimit"}
            RateLimit-Policy: {$ref: "#/components/headers/RateLimit-Policy"}
            X-RateLimit-Limit: {$ref: "#/components/headers/X-RateLimit-Limit"}
            X-RateLimit-Remaining: {$ref: "#/components/headers/X-RateLimit-Remaining"}
            X-RateLimit-Reset: {$ref: "#/components/headers/X-RateLimit-Reset"}
          content: {application/json: {schema: {$ref: "#/components/schemas/CheckResponse"}}}
        "429":
          description: Denied
          headers:
            Retry-After: {$ref: "#/components/headers/Retry-After"}
            X-RateLimit-Retry-After: {$ref: "#/components/headers/X-RateLimit-Retry-After"}
            RateLimit: {$ref: "#/components/headers/RateLimit"}
            RateLimit-Policy: {$ref: "#/components/headers/RateLimit-Policy"}
            X-RateLimit-Limit: {$ref: "#/components/headers/X-RateLimit-Limit"}
            X-RateLimit-Remaining: {$ref: "#/components/headers/X-RateLimit-Remaining"}
            X-RateLimit-Reset: {$ref: "#/components/headers/X-RateLimit-Reset"}
          content: {application/json: {schema: {$ref: "#/components/schemas/CheckResponse"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/limits:
    get:
      operationId: listLimits
      tags: [limits]
      summary: List the limits
      responses:
        "200":
          description: The limits
          content: {application/json: {schema: {$ref: "#/components/schemas/LimitList"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/limits/{limit}:
    parameters:
      - $ref: "#/components/parameters/limit"
    get:
      operationId: getLimit
      tags: [limits]
      summary: Look at a limit, with its overrides
      responses:
        "200":
          description: The limit
          content: {application/json: {schema: {$ref: "#/components/schemas/Limit"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/limits/{limit}/reset:
    parameters:
      - $ref: "#/components/parameters/limit"
    post:
      operationId: resetLimit
      tags: [limits]
      summary: Make a key start afresh
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/ResetRequest"}}}
      responses:
        "200":
          description: It is reset
          content: {application/json: {schema: {$ref: "#/components/schemas/ResetResponse"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/nodes:
    get:
      operationId: listNodes
      tags: [node]
      summary: List the live nodes
      responses:
        "200":
          description: The nodes
          content: {application/json: {schema: {$ref: "#/components/schemas/NodeList"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/token:
    get:
      operationId: getToken
      tags: [node]
      summary: Tell what the caller may do
      responses:
        "200":
          description: The caller's token
          content: {application/json: {schema: {$ref: "#/components/schemas/Token"}}}
        default: {$ref: "#/components/responses/Problem"}
  /healthz:
    get:
      operationId: health
      tags: [node]
      summary: Tell that the process runs
      security: []
      responses:
        "200":
          description: It does
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        default: {$ref: "#/components/responses/Problem"}
  /readyz:
    get:
      operationId: readiness
      tags: [node]
      summary: Tell whether every queue can accept a job through this node
      security: []
      responses:
        "200":
          description: Each can
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        default: {$ref: "#/components/responses/Problem"}
  /readyz/node:
    get:
      operationId: nodeReadiness
      tags: [node]
      summary: Tell whether this node should get traffic
      description: >-
        The check for a load balancer. It is 503 while the node starts or drains, and does not depend on single queues or on NATS.
      security: []
      responses:
        "200":
          description: It should
          content: {application/json: {schema: {$ref: "#/components/schemas/Health"}}}
        default: {$ref: "#/components/responses/Problem"}
  /metrics:
    get:
      operationId: metrics
      tags: [node]
      summary: Report figures in Prometheus's format
      responses:
        "200":
          description: The metrics
          content: {text/plain: {schema: {type: string}}}
        default: {$ref: "#/components/responses/Problem"}

components:
  securitySchemes:
    token: {type: http, scheme: bearer}

  parameters:
    queue: {name: queue, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}
    limit: {name: limit, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}
    id: {name: id, in: path, required: true, schema: {type: string}}
    state: {name: state, in: query, schema: {$ref: "#/components/schemas/State"}}
    key: {name: key, in: query, description: An empty one is the empty key, schema: {type: string}}
    cursor: {name: cursor, in: query, description: From the page before, schema: {type: string}}
    pageSize: {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000}}
    sort: {name: sort, in: query, description: "heaviest gives one page, and takes only limit", schema: {type: string, enum: [name, heaviest]}}
    Sluice-Key: {name: Sluice-Key, in: header, description: "The tenant, percent-encoded", schema: {type: string}}
    Sluice-Cost: {name: Sluice-Cost, in: header, schema: {type: integer, minimum: 1}}
    Sluice-Deferrable: {name: Sluice-Deferrable, in: header, description: Park the job if the bucket is full, schema: {type: boolean}}
    Sluice-Priority: {name: Sluice-Priority, in: header, schema: {$ref: "#/components/schemas/Priority"}}
    Sluice-Delay: {name: Sluice-Delay, in: header, schema: {$ref: "#/components/schemas/Duration"}}
    Sluice-TTL: {name: Sluice-TTL, in: header, schema: {$ref: "#/components/schemas/Duration"}}
    Idempotency-Key: {name: Idempotency-Key, in: header, description: A repeat gets the first job, schema: {type: string}}
    traceparent: {name: traceparent, in: header, description: Passed to the consumer, schema: {type: string}}
    Prefer: {name: Prefer, in: header, description: wait=N waits up to N seconds for the job to end, schema: {type: string}}

  headers:
    Location: {description: The job's URL, required: true, schema: {type: string}}
    Retry-After: {description: "Seconds to wait, on every 429 and 503", schema: {type: integer, minimum: 1}}
    RateLimit: {description: What is left of each limit, schema: {type: string}}
    RateLimit-Policy: {description: Each limit's rate, schema: {type: string}}
    X-RateLimit-Limit: {description: The tightest limit's size, schema: {type: integer}}
    X-RateLimit-Remaining: {description: What is left of it, schema: {type: integer}}
    X-RateLimit-Reset: {description: Seconds until all of it is back, schema: {type: integer}}
    X-RateLimit-Retry-After: {description: Seconds until the call would pass, schema: {type: integer}}

  responses:
    Problem:
      description: A refusal (RFC 9457). After a 4xx nothing is stored
      headers:
        Retry-After: {$ref: "#/components/headers/Retry-After"}
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}

  schemas:
    Name: {type: string, pattern: "^[A-Za-z0-9_-]{1,64}$"}
    Key: {type: string, description: Up to 256 bytes of UTF-8}
    Rate: {type: string, examples: [50/s, 100/min]}
    Duration: {type: string, examples: [250ms, 30s]}
    Time: {type: string, format: date-time}
    Base64: {type: string, contentEncoding: base64}
    Count: {type: integer, format: int64, minimum: 0}
    Meta: {type: object, additionalProperties: {type: string}}
    State: {type: string, enum: [queued, parked, scheduled, active, done, dead, expired, cancelled]}
    Priority: {type: string, enum: [high, normal, low]}
    Bottleneck:
      type: string
      description: >-
        What keeps waiting jobs from leaving at this instant. On a busy queue it may flicker. A queue says key_failing when
        only keys whose deliveries fail have jobs waiting; such a key itself says upstream_down
      enum: [none, paused, no_consumers, consumers, rate, cost_rate, budget, in_flight, key_paused, key_rate, key_in_flight,
        key_failing, throttled, upstream_down, recovering, unavailable]
    QueueOrKey: {oneOf: [{$ref: "#/components/schemas/Queue"}, {$ref: "#/components/schemas/KeyStatus"}]}
    Problem:
      type: object
      required: [status, code, detail]
      properties:
        title: {type: string}
        status: {$ref: "#/components/schemas/Count"}
        code: {type: string, description: "Stable, such as queue_full"}
        detail: {type: string}
        retry_after: {$ref: "#/components/schemas/Count", description: Seconds}
    Refused:
      type: object
      required: [error]
      properties:
        error: {$ref: "#/components/schemas/Problem"}
    Job:
      type: object
      required: [id, seq, queue, key, state, priority, deferrable, attempt, created_at]
      properties:
        id: {type: string}
        seq: {$ref: "#/components/schemas/Count"}
        queue: {$ref: "#/components/schemas/Name"}
        key: {$ref: "#/components/schemas/Key"}
        state: {$ref: "#/components/schemas/State"}
        duplicate: {type: boolean, description: It repeats an idempotency key}
        position: {$ref: "#/components/schemas/Count", description: Jobs ahead in the same key}
        eta: {$ref: "#/components/schemas/Time", description: "An estimate, absent while paused"}
        cost: {$ref: "#/components/schemas/Count"}
        priority: {$ref: "#/components/schemas/Priority"}
        deferrable: {type: boolean}
        attempt: {$ref: "#/components/schemas/Count"}
        created_at: {$ref: "#/components/schemas/Time"}
        ended_at: {$ref: "#/components/schemas/Time"}
        lease: {type: string, description: In the answer to a pull}
        lease_ms: {$ref: "#/components/schemas/Count"}
        content_type: {type: string}
        traceparent: {type: string}
        meta: {$ref: "#/components/schemas/Meta"}
        body: {type: string, description: "The payload, if it is UTF-8"}
        body_base64: {$ref: "#/components/schemas/Base64"}
        result: {type: string}
        result_base64: {$ref: "#/components/schemas/Base64"}
        last_error: {type: string}
    JobPage:
      type: object
      required: [jobs]
      properties:
        jobs: {type: array, items: {$ref: "#/components/schemas/Job"}}
        cursor: {type: string, description: Absent on the last page}
    Submission:
      type: object
      properties:
        body: {description: Any JSON value. A string stands for its text}
        body_base64: {$ref: "#/components/schemas/Base64"}
        key: {$ref: "#/components/schemas/Key"}
        cost: {$ref: "#/components/schemas/Count"}
        deferrable: {type: boolean}
        priority: {$ref: "#/components/schemas/Priority"}
        delay: {$ref: "#/components/schemas/Duration"}
        ttl: {$ref: "#/components/schemas/Duration"}
        idempotency_key: {type: string}
        content_type: {type: string}
        traceparent: {type: string}
        meta: {$ref: "#/components/schemas/Meta"}
    BatchRequest:
      type: object
      required: [jobs]
      properties:
        jobs: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Submission"}}
    BatchResponse:
      type: object
      required: [results]
      properties:
        results: {type: array, items: {oneOf: [{$ref: "#/components/schemas/Job"}, {$ref: "#/components/schemas/Refused"}]}}
    PullRequest:
      type: object
      properties:
        max: {$ref: "#/components/schemas/Count", description: "From 1 to 1,000. Default 1"}
        wait: {$ref: "#/components/schemas/Duration", description: Up to 5m. Default 20s}
    PullResponse:
      type: object
      required: [jobs]
      properties:
        jobs: {type: array, items: {$ref: "#/components/schemas/Job"}}
    Settlement:
      type: object
      required: [lease, outcome]
      properties:
        lease: {type: string}
        outcome: {type: string, enum: [done, retry, fail, throttled, release, extend]}
        after: {$ref: "#/components/schemas/Duration"}
        result: {description: Any JSON value}
        result_base64: {$ref: "#/components/schemas/Base64"}
        error: {type: string}
    SettleRequest:
      type: object
      required: [settlements]
      properties:
        settlements: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Settlement"}}
    Settled:
      type: object
      properties:
        ok: {type: boolean}
        error: {$ref: "#/components/schemas/Problem"}
    SettleResponse:
      type: object
      required: [results]
      properties:
        results: {type: array, items: {$ref: "#/components/schemas/Settled"}}
    Counts:
      type: object
      required: [queued, parked, scheduled, active, dead]
      properties:
        queued: {$ref: "#/components/schemas/Count"}
        parked: {$ref: "#/components/schemas/Count"}
        scheduled: {$ref: "#/components/schemas/Count"}
        active: {$ref: "#/components/schemas/Count"}
        dead: {$ref: "#/components/schemas/Count"}
    Totals:
      type: object
      description: Two readings compare only if since is the same
      required: [since, at, accepted, refused, released, released_cost, done, dead, expired, cancelled]
      properties:
        since: {$ref: "#/components/schemas/Time"}
        at: {$ref: "#/components/schemas/Time"}
        accepted: {$ref: "#/components/schemas/Count"}
        refused: {$ref: "#/components/schemas/Count"}
        released: {$ref: "#/components/schemas/Count"}
        released_cost: {type: number}
        done: {$ref: "#/components/schemas/Count"}
        dead: {$ref: "#/components/schemas/Count"}
        expired: {$ref: "#/components/schemas/Count"}
        cancelled: {$ref: "#/components/schemas/Count"}
    Override:
      type: object
      properties:
        rate: {$ref: "#/components/schemas/Rate"}
        burst: {$ref: "#/components/schemas/Count"}
        cost_rate: {$ref: "#/components/schemas/Rate"}
        weight: {type: number}
    Queue:
      type: object
      required: [name, paused, counts, bottleneck, keys, burst, max_in_flight, capacity, park_capacity, bytes, max_bytes, log_bytes]
      properties:
        name: {$ref: "#/components/schemas/Name"}
        paused: {type: boolean}
        counts: {$ref: "#/components/schemas/Counts"}
        bottleneck: {$ref: "#/components/schemas/Bottleneck"}
        keys: {$ref: "#/components/schemas/Count", description: Keys with a job that has not ended}
        drain_ms: {$ref: "#/components/schemas/Count"}
        totals: {$ref: "#/components/schemas/Totals"}
        rate: {$ref: "#/components/schemas/Rate"}
        burst: {$ref: "#/components/schemas/Count"}
        cost_rate: {$ref: "#/components/schemas/Rate"}
        override: {$ref: "#/components/schemas/Override"}
        budgets: {type: array, items: {$ref: "#/components/schemas/Name"}}
        max_in_flight: {$ref: "#/components/schemas/Count"}
        capacity: {$ref: "#/components/schemas/Count"}
        park_capacity: {$ref: "#/components/schemas/Count"}
        bytes: {$ref: "#/components/schemas/Count"}
        max_bytes: {$ref: "#/components/schemas/Count"}
        log_bytes: {$ref: "#/components/schemas/Count"}
        source:
          type: object
          description: Present while the queue's source leaves messages in its stream for lack of room
          properties:
            held_keys: {$ref: "#/components/schemas/Count", description: Keys that have no room}
            keys:
              type: array
              description: The first ten of them
              items:
                type: object
                required: [key, messages, reason]
                properties:
                  key: {$ref: "#/components/schemas/Key"}
                  messages: {$ref: "#/components/schemas/Count", description: Its waiting messages that the source has come to}
                  reason: {type: string}
            waiting: {type: string, description: Why no key's messages are taken}
        owner: {type: string, description: The node that serves it}
        problem: {type: string, description: Why it cannot accept a job}
    QueueList:
      type: object
      required: [queues]
      properties:
        queues: {type: array, items: {$ref: "#/components/schemas/Queue"}}
    KeyStatus:
      type: object
      required: [key, paused, counts, bottleneck, burst, weight]
      properties:
        key: {$ref: "#/components/schemas/Key"}
        paused: {type: boolean}
        counts: {$ref: "#/components/schemas/Counts"}
        bottleneck: {$ref: "#/components/schemas/Bottleneck"}
        drain_ms: {$ref: "#/components/schemas/Count"}
        rate: {$ref: "#/components/schemas/Rate"}
        burst: {$ref: "#/components/schemas/Count"}
        cost_rate: {$ref: "#/components/schemas/Rate"}
        weight: {type: number}
        override: {$ref: "#/components/schemas/Override"}
        resting_until: {$ref: "#/components/schemas/Time"}
    KeyPage:
      type: object
      required: [keys]
      properties:
        keys: {type: array, items: {$ref: "#/components/schemas/KeyStatus"}}
        cursor: {type: string, description: Absent on the last page}
    Target:
      type: object
      properties:
        key: {$ref: "#/components/schemas/Key", description: Absent for the whole queue}
    OverrideRequest:
      type: object
      properties:
        key: {$ref: "#/components/schemas/Key", description: Absent for the whole queue}
        rate: {$ref: "#/components/schemas/Rate"}
        burst: {$ref: "#/components/schemas/Count"}
        cost_rate: {$ref: "#/components/schemas/Rate"}
        weight: {type: number}
        clear: {type: boolean}
    Scope:
      type: object
      description: Either all, or any of the others, which narrow each other
      properties:
        ids: {type: array, items: {type: string}}
        key: {$ref: "#/components/schemas/Key"}
        state: {$ref: "#/components/schemas/State"}
        all: {type: boolean}
    Purged:
      type: object
      required: [cancelled]
      properties:
        cancelled: {$ref: "#/components/schemas/Count"}
    Replayed:
      type: object
      required: [replayed]
      properties:
        replayed: {$ref: "#/components/schemas/Count"}
    Check:
      type: object
      required: [limit]
      properties:
        limit: {$ref: "#/components/schemas/Name"}
        key: {type: string}
        cost: {$ref: "#/components/schemas/Count", description: Default 1. A cost of 0 only looks}
    CheckRequest:
      type: object
      required: [checks]
      properties:
        checks: {type: array, maxItems: 64, items: {$ref: "#/components/schemas/Check"}}
    CheckResult:
      type: object
      required: [limit, allowed, remaining, retry_after_ms, reset_ms, delay_ms]
      properties:
        limit: {$ref: "#/components/schemas/Name"}
        allowed: {type: boolean}
        remaining: {$ref: "#/components/schemas/Count"}
        retry_after_ms: {$ref: "#/components/schemas/Count"}
        reset_ms: {$ref: "#/components/schemas/Count"}
        delay_ms: {$ref: "#/components/schemas/Count", description: How long to wait for the turn that a leaky bucket gave}
        over: {type: boolean}
        would_deny: {type: boolean}
        unlimited: {type: boolean}
        degraded: {type: boolean}
        reason: {type: string}
    CheckResponse:
      type: object
      required: [allowed, results]
      properties:
        allowed: {type: boolean}
        results: {type: array, items: {$ref: "#/components/schemas/CheckResult"}}
    Elastic:
      type: object
      required: [pool, up_to_percent]
      properties:
        pool: {$ref: "#/components/schemas/Name"}
        up_to_percent: {type: number}
    LimitRule:
      type: object
      properties:
        unlimited: {type: boolean}
        algorithm: {type: string, enum: [token_bucket, leaky_bucket, fixed_window, sliding_log, sliding_counter]}
        rate: {$ref: "#/components/schemas/Rate"}
        burst: {$ref: "#/components/schemas/Count"}
        refill: {type: string, enum: [smooth, interval]}
        slices: {$ref: "#/components/schemas/Count"}
        count_denied: {type: boolean}
        min_gap: {$ref: "#/components/schemas/Duration"}
        soft_percent: {type: number}
        elastic: {$ref: "#/components/schemas/Elastic"}
        mode: {type: string, enum: [enforce, shadow]}
    LimitCounts:
      type: object
      description: The answering node's, since it started
      required: [allowed, denied, would_deny, over, store_errors]
      properties:
        allowed: {$ref: "#/components/schemas/Count"}
        denied: {$ref: "#/components/schemas/Count"}
        would_deny: {$ref: "#/components/schemas/Count"}
        over: {$ref: "#/components/schemas/Count"}
        store_errors: {$ref: "#/components/schemas/Count"}
    LimitedKey:
      type: object
      required: [key, denied]
      properties:
        key: {type: string}
        denied: {$ref: "#/components/schemas/Count"}
    Limit:
      type: object
      required: [name, unit, on_store_error, consistency, store, counts, most_limited]
      properties:
        name: {$ref: "#/components/schemas/Name"}
        algorithm: {type: string, enum: [token_bucket, leaky_bucket, fixed_window, sliding_log, sliding_counter]}
        rate: {$ref: "#/components/schemas/Rate"}
        burst: {$ref: "#/components/schemas/Count"}
        refill: {type: string, enum: [smooth, interval]}
        slices: {$ref: "#/components/schemas/Count"}
        count_denied: {type: boolean}
        min_gap: {$ref: "#/components/schemas/Duration"}
        soft_percent: {type: number}
        elastic: {$ref: "#/components/schemas/Elastic"}
        mode: {type: string, enum: [enforce, shadow]}
        unit: {type: string, enum: [cost, requests]}
        on_store_error: {type: string, enum: [local, allow, deny]}
        consistency: {type: string, enum: [strict, eventual]}
        sync_every: {$ref: "#/components/schemas/Duration"}
        store: {type: string, enum: [memory, redis]}
        overrides: {type: object, additionalProperties: {$ref: "#/components/schemas/LimitRule"}}
        counts: {$ref: "#/components/schemas/LimitCounts"}
        most_limited: {type: array, items: {$ref: "#/components/schemas/LimitedKey"}}
    LimitList:
      type: object
      required: [limits, node]
      properties:
        limits: {type: array, items: {$ref: "#/components/schemas/Limit"}}
        node: {type: string, description: Whose counts these are}
    ResetRequest:
      type: object
      required: [key]
      properties:
        key: {type: string}
    ResetResponse:
      type: object
      required: [limit, key]
      properties:
        limit: {$ref: "#/components/schemas/Name"}
        key: {type: string}
    Node:
      type: object
      required: [name, id, self, state, queues, config_differs]
      properties:
        name: {type: string}
        id: {type: string}
        self: {type: boolean}
        state: {type: string, enum: [joining, active, leaving]}
        queues: {type: array, items: {$ref: "#/components/schemas/Name"}, description: Those that it owns}
        config_differs: {type: boolean}
    NodeList:
      type: object
      required: [nodes]
      properties:
        nodes: {type: array, items: {$ref: "#/components/schemas/Node"}}
    Token:
      type: object
      required: [name, can]
      properties:
        name: {type: string}
        can: {type: array, items: {type: string}}
        queues: {type: array, items: {$ref: "#/components/schemas/Name"}, description: Absent for every queue}
        anonymous: {type: boolean, description: The node has no tokens}
    Health:
      type: object
      required: [status]
      properties:
        status: {type: string}
