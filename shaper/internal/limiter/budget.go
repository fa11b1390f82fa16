package limiter

import (
	"cmp"
	"context"
	"errors"
	"math"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

// logSlots is the parts of its period in which the spends of a sliding log are
// remembered. Those in one part are restored as made at the last of them.
const logSlots = 60

// Admit returns a [queue.ErrCostExceedsLimit] if no wait would let the cost pass. It asks no store.
func (l *Limiter) Admit(name, key string, cost int64) error {
	lim := (*l.limits.Load())[name]
	if lim == nil || lim.config.PerRequest {
		return nil
	}
	r := lim.ruleOf(lim.masked(key))
	if r == nil || r.config.Shadow || r.config.Rate.N == 0 || cost <= r.whole.Size() {
		return nil
	}
	c := r.config
	if lim.pool != nil && lim.pool.ruleOf("") != nil {
		c.Soft = max(c.Soft, c.ElasticUpTo-100) // which has the same ceiling
	}
	stretched, err := algorithms.NewLimit(c)
	if err == nil {
		_, err = stretched.Take(new(algorithms.State), time.Unix(0, 0), cost)
	}
	if tooLarge, ok := errors.AsType[*algorithms.CostError](err); ok {
		tooLarge.Name = name
		return queue.ErrCostExceedsLimit.Withf("%v", tooLarge)
	}
	return nil
}

// Spends returns what [Limiter.Restore] would need to know of a call that was
// allowed. That is nothing if the counters outlive the process.
func (l *Limiter) Spends(checks []Check) (spends []queue.Spend) {
	for i := range checks {
		if c := &checks[i]; !l.shared && c.Result.Spent > 0 {
			spends = append(spends, c.spend(c.Result.Spent))
		}
	}
	return spends
}

func (c *Check) spend(units int64) queue.Spend {
	r, config := &c.Result, &c.rule.config
	s := queue.Spend{Limit: c.Limit, Key: c.Key, At: r.At, Level: c.rule.whole.Size() - r.Remaining, Lasts: max(r.Reset, config.MinGap)}
	if r.Over {
		s.Level = math.MaxInt64 // how far over is not told
	}
	slots := int64(cmp.Or(config.Slices, 1))
	switch config.Algorithm {
	case algorithms.SlidingLog:
		slots = logSlots
	case algorithms.SlidingCounter:
	default:
		return s // its level says it all
	}
	at, period := r.At.UnixMicro(), config.Rate.Period.Microseconds()
	s.Slot, s.Units = at/period*slots+at%period*slots/period, units
	return s
}

// Restore makes a counter in memory account for what an earlier process spent.
func (l *Limiter) Restore(s *queue.Spend) error {
	lim := (*l.limits.Load())[s.Limit]
	if l.shared || lim == nil {
		return nil
	}
	key := lim.masked(s.Key)
	r := lim.ruleOf(key)
	if r == nil {
		return nil
	}
	return l.memory.Restore(&algorithms.Check{Name: s.Limit, Key: key, Limit: r.whole, Cost: s.Units}, s.At, s.Level)
}

// Assume counts a cost in memory whether or not it fits, because it may have
// been spent already. It returns what [Limiter.Spends] would.
func (l *Limiter) Assume(ctx context.Context, name, key string, cost int64) ([]queue.Spend, error) {
	if l.shared {
		return nil, nil
	}
	look := []Check{{Limit: name, Key: key}}
	if _, err := l.Spend(ctx, look); err != nil || look[0].rule == nil {
		return nil, err
	}
	if look[0].limit.config.PerRequest {
		cost = 1
	}
	s := look[0].spend(cost)
	s.Level += cost
	if err := l.Restore(&s); err != nil {
		return nil, err
	}
	_, err := l.Spend(ctx, look)
	s.Lasts = max(s.Lasts, look[0].Result.Reset)
	return []queue.Spend{s}, err
}
