queues:
  orders:
    rate: 30/s
    capacity: 60
    overflow: park
    retry: {attempts: 2, backoff: 500ms}
    per_key: {rate: 25/s}

limits:
  api: {rate: 5/s, burst: 10}
