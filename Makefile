.PHONY: bench build chaos cluster dist run test test-deploy test-race

build:
	go build -o bin/sluice ./cmd/sluice

run: build
	bin/sluice serve --config deploy/sluice.yaml

test:
	go test ./...
	@.ci/skipped

# The tests but the longest under the race detector, which they then build into the binary too. It needs a C compiler.
# The scheduler and the JSON are left out, as they start no goroutine.
test-race:
	go test -race -short $$(go list ./... | grep -v -e '/sched$$' -e '/wire$$')

# Three NATS servers, Redis and two nodes on loopback, from this port up.
cluster: PORT ?= 8080
cluster:
	go build -o bin/ ./cmd/sluice ./deploy/local github.com/nats-io/nats-server/v2
	deploy/secrets.sh
	bin/local -port $(PORT)

# Breaks a cluster of real processes under load. SEED=0 picks a seed. RELEASED is the commit of the last release.
chaos: FAULTS ?= 100
chaos: JOBS ?= 200000
chaos: SEED ?= 0
chaos: RELEASED ?= 53945b2
chaos:
	go test ./internal/chaos -v -count=1 -timeout 0 -faults $(FAULTS) -jobs $(JOBS) -seed $(SEED) -only '$(ONLY)' -released $(RELEASED)

# Release archives and their checksums, in dist/.
dist: VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo devel)
dist: PLATFORMS ?= $(shell go env GOHOSTOS)/$(shell go env GOHOSTARCH)
dist:
	.ci/dist $(VERSION) $(PLATFORMS)

# Checks the files in deploy/ with their own tools' parsers.
test-deploy:
	cd deploy/check && go test -count=1 ./...

# Every benchmark, beside its peers: about half an hour. Needs redis-server, Node.js, wrk and nginx. ONLY is a pattern of names.
bench: ONLY ?= .
bench:
	cd bench/queues/bullmq && npm ci --ignore-scripts --no-audit --no-fund
	cd bench && go test -p 1 -v -timeout 0 -run '^$$' -benchtime 1x -bench '$(ONLY)' ./queues ./gateway ./limits
