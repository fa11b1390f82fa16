package limitstore

import (
	"context"

	"github.com/sluice/sluice/algorithms"
)

// A Move gives a counter another key.
type Move struct {
	Name     string
	Limit    *algorithms.Limit
	From, To string
}

// A Mover can change the keys of counters.
type Mover interface {
	// Move carries each counter that exists under From over to To, and removes it.
	Move(ctx context.Context, moves []Move) error
}
