# Every field, none at its default.
queues:
  orders:
    rate: 50/s
    burst: 2
    cost_rate: 200000 per minute
    max_cost: 3000
    capacity: 4000
    overflow: park # rather than refuse
    park_capacity: 50000
    max_bytes: 2GiB
    max_body: 64KiB
    max_in_flight: 60
    lease: 45s
    ttl: 1h30m
    retry: {attempts: 7, backoff: 250ms, max_backoff: 1m}
    keep:
      finished: 2h
      finished_count: 80
      dead: 7d
      idempotency: 12h
      idempotency_count: 90
    per_key:
      rate: "5/s"
      burst: 3
      cost_rate: 20000/min
      weight: 1.5
      capacity: 100
      park_capacity: 0
      max_in_flight: 4
      ordered: true
      overrides:
        café:
          rate: 20/s
          burst: 5
          cost_rate: 9/h
          weight: 4
          capacity: 11
          park_capacity: 12
          max_in_flight: 13
        "a/b 😀": {weight: 0.25}
  mail:
    rate: 0.5/s
