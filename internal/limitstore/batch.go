// Package limitstore is what Sluice asks of its own stores beyond
// [algorithms.Store], which cannot gain methods.
package limitstore

import (
	"context"
	"time"

	"github.com/sluice/sluice/algorithms"
)

// A Call is the checks of one call to a store, as part of a batch.
type Call struct {
	Checks []algorithms.Check
	// Terms is nil, or has an entry for each check. Only CheckSeries reads it.
	Terms []Terms
	// Key groups the calls of a series that must not overtake each other.
	Key string

	// The store sets these, and the Result of each check.
	Allowed bool
	Skipped bool  // an earlier call of the series stood in the way, and nothing was spent
	Err     error // as from [algorithms.Store.Check]
}

// Terms change how one check of a series is judged.
type Terms struct {
	// Shared says that every call of the series spends this counter. Its key must be empty.
	Shared bool
	// EnforcedBy is 0, or 1 + the index of another check of the call, with the same
	// key. While that one's counter is unused, a cost that does not fit here is
	// waived: it is not spent, and it does not deny the call.
	EnforcedBy int
	// MaxDelay, unless it is 0, denies a call that would otherwise pass if its turn
	// in this leaky bucket is further off. The Result then has that Delay.
	MaxDelay time.Duration
}

// A Peeker can judge calls without spending them.
type Peeker interface {
	// Peek gives each call the verdict that Check would give it alone, with the
	// counters as they stand. It writes nothing.
	Peek(ctx context.Context, calls []Call)
}

// A Batcher is a remote store that takes many calls in a round trip.
type Batcher interface {
	// CheckSeries decides the calls in order, each as Check would. Once a call is
	// denied by a check that is not Shared, the later calls with its Key are
	// skipped. Once one is denied by Shared checks alone, or gets no verdict, all
	// the later calls are. A call that is itself at fault stops no other.
	CheckSeries(ctx context.Context, calls []Call)
	// RefundAll is Refund for the checks of each call, in order.
	RefundAll(ctx context.Context, calls []Call) error
}
