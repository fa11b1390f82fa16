package queue

import (
	"fmt"
	"slices"
	"time"
)

const maxBudgets = 16

// A Budget is a limit that is spent as a job leaves. Over it, the job waits.
type Budget struct {
	Limit string // its name
	// PerKey spends the counter of the job's own key, and not the one under the empty key.
	PerKey bool
}

// A Spend is what a queue remembers of a budget's counter, so that a counter
// that lives in memory outlasts the process. Whoever grants budgets gives the
// fields their meaning. The queue keeps one Spend for each limit, key and slot:
// the latest, with the sum of the Units.
type Spend struct {
	Limit, Key string
	Slot       int64
	At         time.Time     // by the counter's clock
	Units      int64         // taken by this queue
	Level      int64         // in use afterwards, by anyone
	Lasts      time.Duration // how much longer it matters
}

func (v checker) budgets(budgets []Budget) {
	if len(budgets) > maxBudgets {
		v.fail("budgets", fmt.Sprintf("has %d entries, and the limit is %d", len(budgets), maxBudgets))
		return
	}
	for i, b := range budgets {
		if b.Limit == "" {
			v.fail("budgets", "has an entry that names no limit")
		} else if slices.ContainsFunc(budgets[:i], func(other Budget) bool { return other.Limit == b.Limit }) {
			v.fail("budgets", fmt.Sprintf("names the limit %.70q twice", b.Limit))
		}
	}
}
