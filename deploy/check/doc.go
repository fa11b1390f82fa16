// Package check tests the files in deploy/ without a container engine: each is
// read by its own tool's parser, and the settings that it gives are loaded by
// nats-server's parser and by the real sluice binary.
//
// It is a module of its own, so that those parsers are not Sluice's dependencies.
package check
