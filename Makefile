.PHONY: build run test

build:
	go build -o bin/sluice ./cmd/sluice

run: build
	bin/sluice serve --config deploy/sluice.yaml

test:
	go test ./...
