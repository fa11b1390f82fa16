// Package gateway benchmarks the real binary's gateway beside a bare
// httputil.ReverseProxy, each in a process of its own.
//
// It is one long scenario, so it runs once whatever -benchtime says. It fails if
// a request does. Figures are reported and never fail it.
package gateway
