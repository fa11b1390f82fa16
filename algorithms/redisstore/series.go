package redisstore

import (
	"context"
	"maps"
	"slices"

	"github.com/sluice/sluice/internal/limitstore"
)

const (
	// maxSeries is the steps after which a series goes on in another script, and so
	// in another round trip. It keeps a script's keys within what Lua can unpack.
	// It is well under maxTrip, so that a script's part of a series is never divided.
	maxSeries = 2048
	// sharedTag is the hash tag of the empty key.
	sharedTag = ":"
)

// CheckSeries decides calls in order, and skips those that a denial rules out. It
// is for Sluice's own use.
//
// On one server the series is one script. Across shards, the first round trip spends
// the counters of the calls' own keys, and the second the shared counters. If a
// call then turns out to be denied or skipped, a third gives back what it has spent.
func (s *Store) CheckSeries(ctx context.Context, calls []limitstore.Call) {
	all, order := s.planAll(calls), seriesOrder{denied: map[string]bool{}}
	for len(all) > 0 {
		count := 0
		for steps := 0; count < len(all) && steps < maxSeries; count++ {
			steps += len(all[count].steps)
			all[count].setTerms()
		}
		keys := s.layout()
		s.runSeries(ctx, all[:count], keys, order)
		if !keys.sharded && slices.ContainsFunc(all[:count], func(p planned) bool { return isCrossSlot(firstError(p.parts)) }) {
			s.runSeries(ctx, all[:count], s.layout(), order) // it was one script, so none of it has run
		}
		s.concludeSeries(ctx, all[:count], &order)
		all = all[count:]
	}
}

func (p *planned) setTerms() {
	if p.Err != nil {
		return
	}
	all := make([]terms, len(p.Terms))
	for i, t := range p.Terms {
		all[i] = terms{maxDelay: t.MaxDelay.Microseconds(), shared: t.Shared}
		if t.EnforcedBy > 0 {
			all[i].enforcedBy = byte(p.plan.StepOf(t.EnforcedBy-1) + 1)
		}
		p.steps[p.plan.StepOf(i)].terms = &all[i]
	}
}

// A seriesOrder knows which calls the earlier ones have ruled out. The script
// follows the same rule for the requests that it is given.
type seriesOrder struct {
	stopped bool
	denied  map[string]bool // by Key
}

func (o *seriesOrder) skips(p *planned) bool { return o.stopped || o.denied[p.Key] }

// note takes in what became of some parts of a call, and reports whether they let it pass.
func (o *seriesOrder) note(p *planned, parts []*part) (passed bool) {
	if firstError(parts) != nil {
		o.stopped = true
		return false
	}
	passed = true
	for _, part := range parts {
		for _, s := range part.steps {
			if s.outcome.Allowed || s.rule.Shadow {
				continue
			}
			passed = false
			if s.terms == nil || !s.terms.shared {
				o.denied[p.Key] = true
			}
		}
	}
	o.stopped = !passed && !o.denied[p.Key]
	return passed
}

// runSeries makes and runs the parts of the calls that may have a turn.
func (s *Store) runSeries(ctx context.Context, calls []planned, keys layout, order seriesOrder) {
	order.denied = maps.Clone(order.denied)
	pools, groups := poolReadings{}, map[string]uint16{}
	own, shared := make([][]*part, len(calls)), make([]*part, len(calls))
	for i := range calls {
		p := &calls[i]
		if order.skips(p) || len(p.steps) == 0 {
			continue
		}
		err := s.divide(ctx, p, opSeries, keys, pools)
		if err != nil {
			p.parts = []*part{{err: err}}
			calls = calls[:i]
			break
		}
		if groups[p.Key] == 0 {
			groups[p.Key] = uint16(len(groups) + 1)
		}
		for _, part := range p.parts {
			part.member.group = groups[p.Key]
			if !keys.sharded || part.tag == sharedTag {
				shared[i] = part
			} else {
				own[i] = append(own[i], part)
			}
		}
	}
	s.doSeries(ctx, slices.Concat(own...))

	var second []*part
	for i := range calls {
		p := &calls[i]
		if order.skips(p) {
			continue
		}
		passed := order.note(p, own[i])
		if shared[i] != nil && !order.stopped {
			shared[i].member.vetoed = !passed
			second = append(second, shared[i])
		}
	}
	s.doSeries(ctx, second)
}

// doSeries runs the parts as one series for each script.
func (s *Store) doSeries(ctx context.Context, parts []*part) {
	begun := map[string]bool{}
	for _, p := range parts {
		p.member.follows, begun[p.tag] = begun[p.tag], true
	}
	s.doAll(ctx, parts)
}

// concludeSeries gives the calls their verdicts, and takes back what was spent on those that did not pass.
func (s *Store) concludeSeries(ctx context.Context, calls []planned, order *seriesOrder) {
	var unused [][]step
	for i := range calls {
		p, passed := &calls[i], false
		switch {
		case order.skips(p):
			p.Skipped, p.Err = true, nil
		case p.Err == nil:
			passed, p.Err = order.note(p, p.parts), firstError(p.parts)
		}
		if !passed {
			for _, part := range p.parts {
				unused = append(unused, part.steps)
			}
		}
	}
	slices.Reverse(unused) // a leaky bucket takes back only its last turn
	s.undo(ctx, unused)
	for i := range calls {
		if p := &calls[i]; !p.Skipped && p.Err == nil {
			p.report()
		}
	}
}
