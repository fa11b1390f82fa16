.PHONY: build cluster run test

build:
	go build -o bin/sluice ./cmd/sluice

run: build
	bin/sluice serve --config deploy/sluice.yaml

test:
	go test ./...
	@command -v redis-server >/dev/null || echo "No redis-server on the PATH. The Lua scripts ran on miniredis. Skipped: every test\
	 on a real Redis (Go against Lua at length, outages, expiry, stored state, TLS, Sentinel, Cluster)."

# Three NATS servers, Redis and two nodes on loopback, from this port up.
cluster: PORT ?= 8080
cluster:
	go build -o bin/ ./cmd/sluice ./deploy/local github.com/nats-io/nats-server/v2
	deploy/secrets.sh
	bin/local -port $(PORT)
