package limiter

import (
	"cmp"
	"maps"
	"slices"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
)

// Statuses describes every limit, by name, without its overrides.
func (l *Limiter) Statuses() []wire.Limit {
	current := *l.limits.Load()
	statuses := make([]wire.Limit, 0, len(current))
	for _, name := range slices.Sorted(maps.Keys(current)) {
		statuses = append(statuses, l.status(current[name]))
	}
	return statuses
}

// Status describes a limit and its overrides.
func (l *Limiter) Status(name string) (wire.Limit, error) {
	lim, err := l.limits.Load().find(name)
	if err != nil {
		return wire.Limit{}, err
	}
	status := l.status(lim)
	status.Overrides = make(map[string]wire.LimitRule, len(lim.overrides))
	for key, r := range lim.overrides {
		status.Overrides[key] = r.describe(lim.config.Pool)
	}
	return status, nil
}

func (l *Limiter) status(lim *limit) wire.Limit {
	c, t := &lim.config, lim.tally
	status := wire.Limit{
		Name: lim.name, LimitRule: lim.rule.describe(c.Pool),
		Unit: "cost", OnStoreError: string(cmp.Or(c.OnStoreError, Local)), Consistency: "strict", Store: "memory",
		Counts: wire.LimitCounts{
			Allowed: t.allowed.Load(), Denied: t.denied.Load(), WouldDeny: t.wouldDeny.Load(),
			Over: t.over.Load(), StoreErrors: t.storeErrors.Load(),
		},
		MostLimited: t.limited.top(l.now()),
	}
	if c.PerRequest {
		status.Unit = "requests"
	}
	if c.SyncEvery > 0 {
		status.Consistency, status.SyncEvery = "eventual", units.FormatDuration(c.SyncEvery)
	}
	if l.shared {
		status.Store = "redis"
	}
	return status
}

// describe fills in the defaults that apply to the rule's algorithm.
func (r *rule) describe(pool string) wire.LimitRule {
	if r == nil {
		return wire.LimitRule{Unlimited: true}
	}
	c := &r.config
	out := wire.LimitRule{
		Algorithm: cmp.Or(c.Algorithm, algorithms.TokenBucket), Rate: c.Rate.String(),
		CountDenied: c.CountDenied, SoftPercent: c.Soft, Mode: "enforce",
	}
	switch out.Algorithm {
	case algorithms.TokenBucket:
		out.Burst, out.Refill = r.whole.Size(), cmp.Or(c.Refill, algorithms.RefillSmooth)
	case algorithms.LeakyBucket:
		out.Burst = r.whole.Size()
	case algorithms.SlidingCounter:
		out.Slices = max(c.Slices, 1)
	case algorithms.FixedWindow, algorithms.SlidingLog:
	}
	if c.MinGap > 0 {
		out.MinGap = units.FormatDuration(c.MinGap)
	}
	if c.ElasticUpTo > 0 {
		out.Elastic = &wire.Elastic{Pool: pool, UpToPercent: c.ElasticUpTo}
	}
	if c.Shadow {
		out.Mode = "shadow"
	}
	return out
}
