.PHONY: build run test

build:
	go build -o bin/sluice ./cmd/sluice

run: build
	bin/sluice serve --config deploy/sluice.yaml

test:
	go test ./...
	@command -v redis-server >/dev/null || echo "No redis-server on the PATH. The Lua scripts ran on miniredis. Skipped: every test\
	 on a real Redis (Go against Lua at length, outages, expiry, stored state, TLS, Sentinel, Cluster)."
