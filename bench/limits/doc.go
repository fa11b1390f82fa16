// Package limits benchmarks the stores of limits beside the libraries that a Go
// program would otherwise use, and the check route beside plain servers. It also
// replays real traffic through the algorithms.
//
// A comparison takes short turns between its contenders in one run, and reports
// the median of the turns' ratios, so it runs once whatever -benchtime says.
// Speeds are reported and never fail it, since they depend on the machine.
package limits
