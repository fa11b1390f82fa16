// Package chaos is a test that breaks a cluster of real processes under load, and
// has package history judge what the clients saw. Run it with `make chaos`, on Linux.
//
// The seed fixes the order of the faults, their targets and lengths, and each
// client's choices. It cannot fix how the processes interleave.
package chaos
