package redisstore

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/limitstore"
)

// maxTrip is the steps after which a caller's parts go on in another round trip.
// It keeps a trip well within the usual timeout.
const maxTrip = 4096

var (
	_ limitstore.Batcher = (*Store)(nil)
	_ limitstore.Peeker  = (*Store)(nil)
)

// doAll runs parts that each lie in one slot. Those for one server run in order,
// and the servers are asked at the same time.
func (s *Store) doAll(ctx context.Context, parts []*part) {
	var ended error
	if s.life.Err() != nil {
		ended = errClosed
	} else {
		ended = unavailable(ctx.Err())
	}
	byLane := map[*lane][]*part{}
	byTag := map[string]*lane{} // so that a series stays together while its slot moves
	for _, p := range parts {
		if ended == nil && byTag[p.tag] == nil {
			byTag[p.tag], ended = s.route(ctx, p.steps[0].key)
		}
		if l := byTag[p.tag]; l != nil {
			byLane[l] = append(byLane[l], p)
		} else {
			p.err = ended
		}
	}
	var trips sync.WaitGroup
	for l, parts := range byLane {
		if len(byLane) == 1 {
			l.doInTrips(ctx, parts)
		} else {
			trips.Go(func() { l.doInTrips(ctx, parts) })
		}
	}
	trips.Wait()
}

// doEach is doAll for parts of one step. If the endpoint turns out to have shards, it sends them again.
func (s *Store) doEach(ctx context.Context, parts []*part) {
	s.doAll(ctx, parts)
	var again []*part
	for _, p := range parts {
		if isCrossSlot(p.err) {
			p.tag, again = s.layout().tag(p.steps[0].key), append(again, p)
		}
	}
	s.doAll(ctx, again)
}

func (l *lane) doInTrips(ctx context.Context, parts []*part) {
	for len(parts) > 0 {
		count := 0
		for steps := 0; count < len(parts) && steps < maxTrip; count++ {
			steps += len(parts[count].steps)
		}
		l.do(ctx, parts[:count]...)
		parts = parts[count:]
	}
}

func firstError(parts []*part) error {
	for _, p := range parts {
		if p.err != nil {
			return p.err
		}
	}
	return nil
}

// RefundAll is [Store.Refund] for several calls, in one round trip. It is for Sluice's own use.
func (s *Store) RefundAll(ctx context.Context, calls []limitstore.Call) (err error) {
	if s.life.Err() != nil {
		return errClosed
	}
	var parts []*part
	for i := range calls {
		refunds, invalid := call.Refunds(calls[i].Checks)
		err = cmp.Or(err, invalid)
		for _, r := range refunds {
			refund := step{key: s.redisKey(r.Counter), rule: r.Rule, cost: r.Cost, instant: r.At, span: r.Reset}
			parts = append(parts, s.layout().part(opRefund, []step{refund}))
		}
	}
	s.doEach(ctx, parts)
	return cmp.Or(err, firstError(parts))
}

// A planned call is one of a batch, on its way.
type planned struct {
	*limitstore.Call
	plan  call.Plan
	steps []step
	parts []*part // the steps, by hash tag if they cannot share a script
}

// planAll clears the verdicts of the calls. One that is invalid gets its error, and no steps.
func (s *Store) planAll(calls []limitstore.Call) []planned {
	all := make([]planned, len(calls))
	for i := range calls {
		p := &all[i]
		p.Call = &calls[i]
		p.Allowed, p.Skipped, p.Err = false, false, p.plan.Make(p.Checks)
		if p.Err == nil {
			p.steps = s.stepsOf(&p.plan)
		}
	}
	return all
}

// divide makes the parts of a call. It fails if a pool cannot be read.
func (s *Store) divide(ctx context.Context, p *planned, verb op, keys layout, pools poolReadings) error {
	p.parts = nil
	if len(p.steps) == 0 {
		return nil
	}
	groups := [][]step{p.steps}
	if keys.spans(p.steps) {
		var err error
		groups, err = split(p.steps, func(pool *step) (int64, error) { return pools.wait(ctx, s, pool) })
		if err != nil {
			return err
		}
	}
	for _, group := range groups {
		p.parts = append(p.parts, keys.part(verb, group))
	}
	return nil
}

// poolReadings has, by Redis key, the pools that a batch has read because they
// lie in another slot than a limit that depends on them.
type poolReadings map[string]*poolReading

type poolReading struct {
	meter.Outcome
	err error
}

// wait returns the time until a pool is under half used. It takes the pool to be
// spent by every call that has asked before, so that a series never stretches a
// limit further than its calls would one by one.
func (pools poolReadings) wait(ctx context.Context, s *Store, pool *step) (int64, error) {
	reading := pools[pool.key]
	if reading == nil {
		reading = new(poolReading)
		reading.Outcome, reading.err = s.readPool(ctx, pool)
		pools[pool.key] = reading
	}
	wait := reading.Retry
	if reading.Used >= pool.rule.Half().Soft {
		wait = max(wait, 1)
	}
	if pool.terms != nil { // which only the steps of a series have
		reading.Used += pool.cost
	}
	return wait, reading.err
}

// Peek judges calls without spending them, in one round trip. It is for Sluice's own use.
func (s *Store) Peek(ctx context.Context, calls []limitstore.Call) {
	s.peek(ctx, calls)
	if slices.ContainsFunc(calls, func(c limitstore.Call) bool { return isCrossSlot(c.Err) }) {
		s.peek(ctx, calls)
	}
}

func (s *Store) peek(ctx context.Context, calls []limitstore.Call) {
	all, keys, pools := s.planAll(calls), s.layout(), poolReadings{}
	var parts []*part
	for i := range all {
		p := &all[i]
		p.Err = cmp.Or(p.Err, s.divide(ctx, p, opPeek, keys, pools))
		parts = append(parts, p.parts...)
	}
	s.doAll(ctx, parts)
	for i := range all {
		p := &all[i]
		p.Err = cmp.Or(p.Err, firstError(p.parts))
		if p.Err == nil {
			p.report()
		}
	}
}

func (p *planned) report() {
	p.plan.Report(p.Checks)
	p.Allowed = allows(p.steps)
}
