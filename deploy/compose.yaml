# Three NATS servers, Redis, two Sluice nodes and Prometheus.
#
#   deploy/secrets.sh && docker compose -f deploy/compose.yaml up --build
name: sluice

x-nats: &nats
  image: nats:2.15.3-alpine
  command: [--config, /etc/nats/server.conf]
  restart: unless-stopped
  healthcheck:
    test: [CMD, wget, -q, --spider, "http://127.0.0.1:8222/healthz"]
    interval: 5s
    start_period: 30s

x-nats-environment: &nats-environment
  NATS_LISTEN: '"0.0.0.0:4222"'
  NATS_CLUSTER_LISTEN: '"0.0.0.0:6222"'
  NATS_MONITOR: '"127.0.0.1:8222"'
  NATS_STORE: '"/data"'
  NATS_ROUTES: >-
    ["nats://route:${ROUTE_PASSWORD}@nats1:6222",
    "nats://route:${ROUTE_PASSWORD}@nats2:6222",
    "nats://route:${ROUTE_PASSWORD}@nats3:6222"]
  ROUTE_PASSWORD: ${ROUTE_PASSWORD:?run deploy/secrets.sh}
  SLUICE_PASSWORD: ${SLUICE_PASSWORD:?run deploy/secrets.sh}
  CHECKOUT_PASSWORD: ${CHECKOUT_PASSWORD:?run deploy/secrets.sh}
  WORKER_PASSWORD: ${WORKER_PASSWORD:?run deploy/secrets.sh}

x-sluice: &sluice
  build: {context: .., dockerfile: deploy/Dockerfile}
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # A node would wait for these. But they must stop after it, so that it can store what is under way.
  depends_on: [nats1, nats2, nats3, redis]
  volumes: ["./cluster.yaml:/etc/sluice/sluice.yaml:ro"]

x-sluice-environment: &sluice-environment
  SLUICE_NATS_URL: nats://sluice:${SLUICE_PASSWORD}@nats1:4222,nats://sluice:${SLUICE_PASSWORD}@nats2:4222,nats://sluice:${SLUICE_PASSWORD}@nats3:4222
  SLUICE_REDIS_URL: redis://:${REDIS_PASSWORD}@redis:6379
  SLUICE_REPLICAS: "3"
  ADMIN_TOKEN: ${ADMIN_TOKEN:?run deploy/secrets.sh}
  CHECKOUT_TOKEN: ${CHECKOUT_TOKEN:?run deploy/secrets.sh}
  WORKER_TOKEN: ${WORKER_TOKEN:?run deploy/secrets.sh}
  METRICS_TOKEN: ${METRICS_TOKEN:?run deploy/secrets.sh}

services:
  nats1:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats1}
    volumes: ["./nats:/etc/nats:ro", "nats1:/data"]
  nats2:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats2}
    volumes: ["./nats:/etc/nats:ro", "nats2:/data"]
  nats3:
    <<: *nats
    environment: {<<: *nats-environment, NATS_NAME: nats3}
    volumes: ["./nats:/etc/nats:ro", "nats3:/data"]

  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes", --requirepass, "${REDIS_PASSWORD:?run deploy/secrets.sh}"]
    restart: unless-stopped
    volumes: ["redis:/data"]

  sluice1:
    <<: *sluice
    environment: {<<: *sluice-environment, SLUICE_NODE_NAME: sluice1}
    ports: ["127.0.0.1:8080:8080"]
  sluice2:
    <<: *sluice
    environment: {<<: *sluice-environment, SLUICE_NODE_NAME: sluice2}
    ports: ["127.0.0.1:8082:8080"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    secrets: [metrics_token]
    volumes: ["./prometheus.yml:/etc/prometheus/prometheus.yml:ro", "./alerts.yml:/etc/prometheus/alerts.yml:ro", "prometheus:/prometheus"]

secrets:
  metrics_token: {environment: METRICS_TOKEN}

volumes: {nats1: {}, nats2: {}, nats3: {}, redis: {}, prometheus: {}}
