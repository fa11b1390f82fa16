# A sample configuration. docs/configuration.md describes every field.
queues:
  # An order system that takes 50 a second. Past 1,000 waiting, senders get 429.
  orders:
    rate: 50/s
    capacity: 1000

  # Customers' webhooks. Customers take turns, none gets more than 5 a second,
  # and what does not fit the bucket is parked instead of refused.
  webhooks:
    rate: 200/s
    overflow: park
    retry: {attempts: 8, backoff: 5s, max_backoff: 1h}
    per_key:
      rate: 5/s
      max_in_flight: 4
      overrides:
        acme: {rate: 20/s, weight: 4}

  # A paid API with a quota in requests and one in tokens. Each job states its cost.
  completions:
    rate: 500/min
    cost_rate: 200000/min
    overflow: park
    lease: 2m
    ttl: 1h

  # Each user may ask for 20 exports an hour. Beyond that, the job is refused with 429.
  exports:
    rate: 2/s
    limits: [exports]

limits:
  # For POST /v1/check: 100 a minute for each key, more for one customer, and no limit for the monitor.
  api:
    rate: 100/min
    overrides:
      acme: {rate: 1000/min}
      monitor: unlimited

  # Five tries in any quarter of an hour, and hammering prolongs the wait.
  login:
    algorithm: sliding_log
    rate: 5/15m
    count_denied: true
    on_store_error: deny

  exports:
    algorithm: sliding_counter
    rate: 20/h
