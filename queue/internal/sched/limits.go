package sched

import (
	"cmp"
	"math"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

// limits are those in force for a queue or a key, with nothing left unset.
type limits struct {
	rate, costRate algorithms.Rate
	burst          int
	weight         float64
	capacity       int
	parkCapacity   int
	maxInFlight    int
	maxBytes       int64
	override       queue.Override // already applied to the fields above
	generation     *generation    // nil for the queue's own
}

func queueLimits(cfg *queue.Config) limits {
	return limits{
		rate: cfg.Rate, costRate: cfg.CostRate, burst: cfg.Burst,
		capacity: cfg.Capacity, parkCapacity: cfg.ParkCapacity, maxInFlight: cfg.MaxInFlight, maxBytes: cfg.MaxBytes,
	}
}

func (l limits) with(k queue.KeyLimits) limits {
	l.rate, l.costRate = cmp.Or(k.Rate, l.rate), cmp.Or(k.CostRate, l.costRate)
	l.burst, l.weight = cmp.Or(k.Burst, l.burst), cmp.Or(k.Weight, l.weight)
	l.capacity, l.maxInFlight = cmp.Or(k.Capacity, l.capacity), cmp.Or(k.MaxInFlight, l.maxInFlight)
	if k.ParkCapacity != nil {
		l.parkCapacity = *k.ParkCapacity
	}
	return l
}

func (l limits) overridden(o queue.Override) limits {
	l.override = o
	return l.with(queue.KeyLimits{Rate: o.Rate, Burst: o.Burst, CostRate: o.CostRate, Weight: o.Weight})
}

func (l *limits) paced() bool { return !l.rate.IsZero() || !l.costRate.IsZero() }

// maxCost returns what the cost rate lets out in a minute, or in its own period if longer.
func (l *limits) maxCost() int64 {
	if l.costRate.IsZero() {
		return math.MaxInt64
	}
	return unitsIn(l.costRate, int64(max(time.Minute, l.costRate.Period)))
}

// keyedLimits are the configured limits of every key. Keys share them.
type keyedLimits struct {
	usual   *limits
	named   map[string]*limits
	ordered bool
}

func newKeyedLimits(cfg *queue.Config) keyedLimits {
	usual := limits{
		burst: 1, weight: 1, generation: new(generation),
		capacity: math.MaxInt, parkCapacity: math.MaxInt, maxInFlight: math.MaxInt, maxBytes: math.MaxInt64,
	}
	if cfg.PerKey == nil {
		return keyedLimits{usual: &usual}
	}
	half := func(n int) int { return max(n/2, min(n, 1)) }
	usual.capacity, usual.parkCapacity = half(cfg.Capacity), half(cfg.ParkCapacity)
	usual.maxInFlight, usual.maxBytes = half(cfg.MaxInFlight), cfg.MaxBytes/2
	usual = usual.with(cfg.PerKey.KeyLimits)

	keyed := keyedLimits{usual: &usual, named: make(map[string]*limits), ordered: cfg.PerKey.Ordered}
	for name, own := range cfg.PerKey.Overrides {
		keyed.named[name] = new(usual.with(own))
	}
	return keyed
}

func (k *keyedLimits) of(name string, o queue.Override) *limits {
	l := cmp.Or(k.named[name], k.usual)
	if o == (queue.Override{}) {
		return l
	}
	return new(l.overridden(o))
}
