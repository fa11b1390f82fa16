package syncstore

import (
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/limitstore"
)

const (
	allowancesPerLimit = 10
	// headroom is how many times its ceiling a counter can hold, the excess included.
	headroom = 1024
)

// A sight says how good a view is.
type sight uint8

const (
	blind sight = iota // the shared count has not been heard
	old                // the counter has been idle, and so not reconciled
	fresh
)

// A counter is this node's view of a shared counter. Store.mu guards it.
type counter struct {
	id      call.Counter
	account limitstore.Account
	every   time.Duration
	limit   *algorithms.Limit
	// ledger is the limit as it is reported: a shadow with room for any excess.
	ledger *algorithms.Limit
	rule   *meter.Rule // of the view
	state  meter.State
	sight  sight

	// pending + sending is at most the allowance.
	pending int64 // spent since the latest report began
	sending int64 // in the report under way
	cut     int64 // when the latest report began

	report    *report // nil unless one is under way
	err       error   // of the latest report
	timer     *time.Timer
	asked     bool // since the latest report began
	lastAsked int64
}

func (c *counter) allowance() int64 { return max(1, c.rule.Size/allowancesPerLimit) }

// adopt follows a change of the limit.
func (c *counter) adopt(limit *algorithms.Limit) {
	if limit == c.limit {
		return
	}
	view := *call.Rule(limit)
	view.Top = min(view.Soft, meter.MaxCount/headroom) * headroom
	view.Top = max(view.Top, view.Soft)
	ledger := view
	ledger.Shadow, ledger.Size, ledger.Soft = true, view.Top, view.Top
	if view.Kind == meter.Sliced {
		// The shared store does not show its slices. A log in which a unit stays
		// for as long as it could in them never has more room than they do.
		view.Kind, view.Period = meter.Log, view.Period+(view.Period+view.Slices-1)/view.Slices
	}
	c.limit, c.rule, c.ledger = limit, &view, (*algorithms.Limit)(meter.Seal(ledger))
}

// entry is the check that adds cost to the shared counter, and reads it.
func (c *counter) entry(cost int64) algorithms.Check {
	return algorithms.Check{Name: c.id.Name, Key: c.id.Key, Limit: c.ledger, Cost: cost}
}

func (c *counter) used(now int64) int64 { return c.count(0, now).Used }

// count adds units to the view at an instant, whether they fit or not.
func (c *counter) count(units, at int64) meter.Outcome {
	roomy := *c.rule
	roomy.Soft = roomy.Top
	steps := [1]meter.Step{{Rule: &roomy, Cost: min(units, roomy.Top), State: c.state}}
	meter.Decide(steps[:], at)
	c.state = steps[0].State
	return steps[0].Outcome
}

// forgetEndedWindow keeps what was spent in one fixed window from being charged to the next.
func (c *counter) forgetEndedWindow(used int64) {
	if c.rule.Kind == meter.Fixed {
		c.pending = min(c.pending, used)
	}
}

// A reading is what the shared store said of a counter. Instants are by its clock.
type reading struct {
	at, used int64
	empties  int64 // when nothing is used any more
	opens    int64 // when a window that is full has room for one; 0 if not known
}

// rebuild replaces the view with a reading, and what has been spent since it was asked for.
func (c *counter) rebuild(r reading, now int64) {
	c.state = meter.State{}
	if excess := r.used - c.rule.Soft + 1; r.opens > 0 && excess > 0 {
		c.count(excess, min(r.opens-c.rule.Period, r.at))
		r.used -= excess
	}
	// The units are dated so that they are gone when the shared ones are.
	switch c.rule.Kind {
	case meter.Log:
		r.at = min(r.at, r.empties-c.rule.Period)
	case meter.Smooth, meter.Leaky:
		lasts, _ := meter.MulDiv(r.used, c.rule.Period, 0, c.rule.N)
		r.at = min(r.at, r.empties-lasts)
	case meter.Interval, meter.Fixed, meter.Sliced:
	}
	c.count(r.used, r.at)
	c.count(c.pending, now)
}
