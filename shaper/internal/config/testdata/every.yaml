# Every section, for the tests of the schema.
queues:
  orders:
    rate: 50/s
    burst: 2
    cost_rate: 200000/min
    max_cost: 1000
    capacity: 500
    overflow: park
    park_capacity: 20000
    max_bytes: 64MiB
    max_body: 16KiB
    max_in_flight: 40
    lease: 45s
    ttl: 1h
    retry: {attempts: 3, backoff: 2s, max_backoff: 5m}
    keep: {finished: 2h, finished_count: 5000, dead: 7d, idempotency: 12h, idempotency_count: 9000}
    per_key:
      rate: 5/s
      ordered: true
      overrides:
        café: {rate: 20/s, weight: 2.5}
    limits: [api]
    budgets:
      - {limit: everyone, per_key: false}
  hooks:
    rate: 10/s
    deliver:
      http:
        url: "http://127.0.0.1:9000/hook"
        secrets: ["${HOOK_SECRET}"]
        headers: {X-Shop: north}
        timeout: 10s
  paced:
    rate: 100 per minute
    source: {stream: ORDERS, subject: "orders.new.*", key: "subject:3", start: new}
    deliver:
      jetstream: {subject: paced.orders, stream: PACED, consumer: workers, max_pending: 20}
  later:
    rate: 0.5/s
limits:
  api:
    algorithm: token_bucket
    rate: 100/min
    burst: 20
    refill: smooth
    min_gap: 10ms
    unit: requests
    mode: enforce
    on_store_error: deny
    elastic: {pool: everyone, up_to: 300%}
    overrides:
      acme: {rate: 1000/min}
      monitor: unlimited
  everyone:
    rate: 5000/min
  search:
    algorithm: sliding_counter
    rate: 30/10s
    slices: 10
    count_denied: true
    soft: 10%
  hot:
    rate: 1000/s
    consistency: eventual
    sync_every: 50ms
trusted_proxies: [10.0.0.0/8]
routes:
  - match: {method: POST, path: "/orders/{id}", host: shop.example.com}
    upstream: http://127.0.0.1:9000
    preserve_host: false
    timeout: 20s
    limits:
      - {limit: api, key: ["header:X-User", "path:id"]}
    on_limit: defer
    queue: later
  - match: {method: [GET, PUT], path: /search}
    upstream: http://127.0.0.1:9000
    limits:
      - {limit: search, key: ip}
    allow_ips: [192.0.2.7]
    deny_ips: 198.51.100.0/24
    on_limit: hold
    max_hold: 2s
    max_held: 50
tokens:
  - {name: checkout, secret: "${CHECKOUT_TOKEN}", can: [submit, check], queues: [orders]}
  - name: ops
    secret: "${OPS_TOKEN}"
    can: [admin]
