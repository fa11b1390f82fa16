# The configuration of the Compose, Kubernetes and `make cluster` deployments.
# secrets.sh makes the variables. docs/configuration.md describes every field.
queues:
  orders:
    rate: 50/s
    capacity: 1000
  webhooks:
    rate: 200/s
    overflow: park
    per_key: {rate: 5/s, max_in_flight: 4}

limits:
  api: {rate: 100/min}

tokens:
  - {name: admin, secret: "${ADMIN_TOKEN}", can: [admin]}
  - {name: checkout, secret: "${CHECKOUT_TOKEN}", can: [submit, check], queues: [orders]}
  - {name: worker, secret: "${WORKER_TOKEN}", can: [consume]}
  - {name: metrics, secret: "${METRICS_TOKEN}", can: [read]}
