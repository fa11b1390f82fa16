package limiter

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/sluice/sluice/algorithms"
)

// maxDelay is the longest that a queue holds a turn in a leaky bucket. Its other
// budgets are spent at the same moment, and must not be used much later.
const maxDelay = 4 * time.Millisecond

// askAhead is how long before a turn that it has declined a queue asks for it again.
const askAhead = maxDelay * 3 / 4

// The two sides that spend a budget.
const (
	live   = iota // callers of Check
	queued        // callers of Spend
)

// The suffixes that name each side's two counters. No limit's name has a slash.
var (
	halfOf   = [...]string{live: "/live", queued: "/queued"}
	hungerOf = [...]string{live: "/live-waits", queued: "/queued-waits"}
)

// A sharing is a store as one side sees it. Whoever asks most often would get
// all of a counter, so for limits that are budgets each side also has:
//
//   - a half, which is a bucket that refills at half the limit's rate;
//   - a hunger, which is raised when the side is denied, and lapses by itself.
//
// A side may go beyond its half only while the other is not hungry. Both are
// counters in the same store, so the rule holds across nodes.
type sharing struct {
	algorithms.Store
	limits limits
	side   int
}

// halves are the limits of the counters that a rule needs as a budget.
type halves struct {
	half *algorithms.Limit
	// wide is half with room for a cost of more than half the limit.
	wide *algorithms.Limit
	// hunger holds two units. Each lasts as long as the limit takes to refill,
	// which is time enough for the side that was denied to come back.
	hunger *algorithms.Limit
}

// halvesOf returns nil for a rule that has nothing to share, or is too slow to halve.
func halvesOf(c *algorithms.Config) *halves {
	const longest = 366 * 24 * time.Hour
	if c.Shadow || c.Rate.N == 0 {
		return nil
	}
	size, rate := cmp.Or(c.Burst, c.Rate.N), algorithms.Rate{N: c.Rate.N, Period: 2 * c.Rate.Period}
	if rate.Period > longest {
		rate = algorithms.Rate{N: (c.Rate.N + 1) / 2, Period: c.Rate.Period}
	}
	refill := time.Duration(min(float64(size)/float64(c.Rate.N)*float64(c.Rate.Period), float64(longest)))
	if c.Refill == algorithms.RefillInterval {
		refill = max(refill, c.Rate.Period)
	}
	lasts, gap := min(max(refill, c.MinGap).Truncate(time.Millisecond)+time.Second, longest), min(2*c.MinGap, longest)

	var h halves
	var errs [3]error
	h.half, errs[0] = algorithms.NewLimit(algorithms.Config{Rate: rate, Burst: (size + 1) / 2, MinGap: gap})
	h.wide, errs[1] = algorithms.NewLimit(algorithms.Config{Rate: rate, Burst: size, MinGap: gap})
	h.hunger, errs[2] = algorithms.NewLimit(algorithms.Config{Rate: algorithms.Rate{N: 1, Period: lasts}, Burst: 2})
	if cmp.Or(errs[:]...) != nil {
		return nil
	}
	return &h
}

// sharedBy returns the store for a call: itself, unless a check names a budget.
func (l *Limiter) sharedBy(store algorithms.Store, checks []Check, exact bool) algorithms.Store {
	if !slices.ContainsFunc(checks, func(c Check) bool { return c.limit.config.Budget }) {
		return store
	}
	s := &sharing{Store: store, limits: *l.limits.Load()}
	if exact {
		s.side = queued
	}
	return s
}

// A stake is a counter of a call, and where the three checks added for it begin.
type stake struct{ counter, added int }

func (k stake) in(all []algorithms.Check) (counter, half, ours, theirs *algorithms.Check) {
	return &all[k.counter], &all[k.added], &all[k.added+1], &all[k.added+2]
}

func hungry(c *algorithms.Check) bool { return c.Result.Reset > 0 }

// Check costs one call to the store within the side's half, and two beyond it.
func (s *sharing) Check(ctx context.Context, checks []algorithms.Check) (allowed bool, err error) {
	all, stakes := s.extend(checks)
	if allowed, err = s.Store.Check(ctx, all); err == nil && !allowed && s.borrow(all, stakes) {
		allowed, err = s.Store.Check(ctx, all)
	}
	if err == nil && allowed && s.side == queued {
		allowed, err = s.declineDelays(ctx, all, stakes)
	}
	if err != nil {
		return false, err
	}
	if !allowed {
		s.deny(ctx, all, stakes)
	}
	copy(checks, all)
	return allowed, nil
}

func (s *sharing) extend(checks []algorithms.Check) (all []algorithms.Check, stakes []stake) {
	all = append(make([]algorithms.Check, 0, 4*len(checks)), checks...)
	for i := range checks {
		c := &checks[i]
		lim, same := s.limits[c.Name], func(other algorithms.Check) bool { return other.Name == c.Name && other.Key == c.Key }
		if lim == nil || !lim.config.Budget || slices.ContainsFunc(checks[:i], same) || len(all)+3 > algorithms.MaxChecks {
			continue
		}
		r := lim.ruleOf(c.Key)
		if r == nil || r.halves == nil {
			continue
		}
		half, h := algorithms.Check{Name: c.Name + halfOf[s.side], Key: c.Key}, r.halves
		for _, other := range checks[i:] {
			if same(other) {
				half.Cost = min(half.Cost+min(other.Cost, h.wide.Size()), h.wide.Size())
			}
		}
		if half.Limit = h.half; half.Cost > h.half.Size() {
			half.Limit = h.wide
		}
		if half.Cost > 0 {
			stakes = append(stakes, stake{counter: i, added: len(all)})
			all = append(all, half,
				algorithms.Check{Name: c.Name + hungerOf[s.side], Key: c.Key, Limit: h.hunger},
				algorithms.Check{Name: c.Name + hungerOf[1-s.side], Key: c.Key, Limit: h.hunger})
		}
	}
	return all, stakes
}

// borrow waives the halves that are used up, and reports whether nothing else denied the call.
func (s *sharing) borrow(all []algorithms.Check, stakes []stake) bool {
	waived := false
	for _, k := range stakes {
		counter, half, _, theirs := k.in(all)
		if !counter.Result.Allowed || !half.Result.Allowed && hungry(theirs) {
			return false
		}
		if !half.Result.Allowed {
			half.Cost, waived = 0, true
		}
	}
	return waived && !slices.ContainsFunc(all[:stakes[0].added], func(c algorithms.Check) bool {
		lim := s.limits[c.Name]
		return !c.Result.Allowed && (lim == nil || lim.ruleOf(c.Key) == nil || !lim.ruleOf(c.Key).config.Shadow)
	})
}

// declineDelays gives a call back if its turn in a leaky bucket is not near.
func (s *sharing) declineDelays(ctx context.Context, all []algorithms.Check, stakes []stake) (allowed bool, err error) {
	allowed = true
	for _, k := range stakes {
		if r := &all[k.counter].Result; r.Delay > maxDelay {
			allowed, r.Allowed, r.RetryAfter = false, false, r.Delay-askAhead
		}
	}
	if allowed {
		return true, nil
	}
	return false, s.Refund(ctx, all)
}

// deny says that the side is hungry.
func (s *sharing) deny(ctx context.Context, all []algorithms.Check, stakes []stake) {
	raise := explainDenial(all, stakes)
	if raise != nil {
		_, _ = s.Store.Check(ctx, raise) // the denial stands either way, and the next one tries again
	}
}

// explainDenial makes each counter answer for its half. It returns the checks
// that would raise the side's hunger at the counters that denied it.
func explainDenial(all []algorithms.Check, stakes []stake) (raise []algorithms.Check) {
	for _, k := range stakes {
		counter, half, ours, theirs := k.in(all)
		if r := &counter.Result; !half.Result.Allowed && hungry(theirs) {
			r.Allowed, r.RetryAfter = false, max(r.RetryAfter, min(half.Result.RetryAfter, theirs.Result.Reset))
		}
		if !counter.Result.Allowed && ours.Result.Remaining > 0 {
			ours.Cost = 1
			raise = append(raise, *ours)
		}
	}
	return raise
}
