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
