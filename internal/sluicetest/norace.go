//go:build !race

package sluicetest

// Race reports whether the tests, and so the binary, are built with the race detector.
const Race = false
