//go:build unix

package connections

import (
	"math"
	"syscall"
)

// fileLimit returns the soft limit, which Go raises to the hard one at the start.
func fileLimit() int {
	var limit syscall.Rlimit
	err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit)
	if err != nil {
		return math.MaxInt32
	}
	return int(min(limit.Cur, math.MaxInt32))
}
