package durable

import (
	"context"
	"time"
)

// BatchBudgets are [Budgets] that can answer for several jobs in one round trip
// to their store. A queue uses these methods in place of Spend and Changed.
type BatchBudgets interface {
	Budgets
	// SpendBatch returns an answer for each charge, as if Spend had been called
	// for each in order. The charges all have the same queue and budgets. Once a
	// key has been denied, its later charges are skipped. Once a shared budget has
	// denied a charge, or the store has given no verdict, all later ones are.
	SpendBatch(ctx context.Context, charges []Charge) []Verdict
	// Peek returns, for each charge, how long it is until the budgets of its own
	// key would let it pass, which is zero if they would now or never will. It
	// spends nothing, and leaves the shared budgets out.
	Peek(ctx context.Context, charges []Charge) ([]time.Duration, error)
	// Watch calls changed whenever a denial may no longer hold, until stop is
	// called. limit is empty if that may be true of any limit, and key is nil if it
	// may be true of any key. changed must be quick, and must not call the budgets.
	Watch(changed func(limit string, key *string)) (stop func())
}

// A Verdict is what became of one charge of a batch.
type Verdict struct {
	Grant
	Err     error // as from [Budgets.Spend]
	Skipped bool  // nothing was asked or spent
}
