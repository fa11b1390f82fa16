// Package queues benchmarks the paced queue: the real binary, with an fsync on
// every append, measured at the instant each handler of a consumer starts.
//
// Each benchmark is one long scenario, so it runs once whatever -benchtime says;
// repeat it with -count. It fails if a job is lost, repeated, altered or out of
// order. Figures are reported and never fail it, since they depend on the machine.
package queues
