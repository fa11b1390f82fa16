package algorithms

import (
	"context"
	"errors"
)

// MaxChecks is the most checks that one call to a [Store] may hold.
const MaxChecks = 64

// The errors of a [Store], beside [*CostError]. Match them with [errors.Is].
var (
	// ErrInvalid means that the call is at fault: a negative cost, no limit, or
	// more than MaxChecks checks. Nothing was spent.
	ErrInvalid = errors.New("invalid check")
	// ErrFull means that the store has no room for a new key. Nothing was spent.
	ErrFull = errors.New("the limit store is full")
	// ErrUnavailable means that the store gave no verdict. The costs may have
	// been spent, but not twice.
	ErrUnavailable = errors.New("the limit store is unavailable")
)

// A Check asks for Cost units of one counter. A counter is a limit's name and a
// key; the Limit may differ from key to key, and from one call to the next.
type Check struct {
	Name  string
	Limit *Limit
	Key   string
	Cost  int64 // 0 only looks
	// Pool lets a limit with ElasticUpTo stretch. Without one it does not.
	Pool *Pool

	// Result is set by [Store.Check].
	Result Result
}

// A Pool is the counter on which an elastic limit depends. It is judged as it
// was before the call, and only read: to spend it as well, give it a Check.
type Pool struct {
	Name  string
	Limit *Limit
	Key   string
}

// A Store keeps counters. Its methods are safe for concurrent use, and keep no
// reference to their arguments.
type Store interface {
	// Check spends every cost or none, and sets each check's Result. The call is
	// allowed if every limit but the shadows allows it. After an error the
	// Results are zero.
	//
	// Checks that name the same counter are one request for the sum of their
	// costs, under the Limit and Pool of the first. A shadow whose cost can never
	// pass is reported as denied, and is not an error.
	Check(ctx context.Context, checks []Check) (allowed bool, err error)

	// Refund gives back what Check spent on these checks, and zeroes each
	// Result's Spent so that nothing is given back twice. It never lets more
	// through than a limit allows. So if the key was spent on in between, a
	// token bucket keeps what it refilled meanwhile, and a leaky bucket, whose
	// later turns are already given out, keeps it all.
	Refund(ctx context.Context, checks []Check) error

	// Reset makes a counter start afresh.
	Reset(ctx context.Context, name, key string) error

	// Close releases what the store holds. Later calls fail with ErrUnavailable.
	Close() error
}
