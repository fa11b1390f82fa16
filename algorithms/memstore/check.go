package memstore

import (
	"context"
	"math/bits"
	"sync"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/limitstore"
)

// Check implements [algorithms.Store].
func (s *Store) Check(_ context.Context, checks []algorithms.Check) (bool, error) {
	if len(checks) == 1 && !s.closed.Load() {
		if allowed, done := s.checkKnown(&checks[0]); done {
			return allowed, nil
		}
	}
	w := workspaces.Get().(*workspace)
	defer workspaces.Put(w)
	if err := w.Make(checks); err != nil {
		return false, err
	}
	if s.closed.Load() {
		return false, errClosed
	}
	allowed, err := s.decide(w)
	if err != nil && s.makeRoom() {
		allowed, err = s.decide(w)
	}
	if err != nil {
		return false, err
	}
	w.Report(checks)
	return allowed, nil
}

// checkKnown is the short way for the usual call: one valid check, with no pool,
// of a counter that exists. It leaves any other undone.
func (s *Store) checkKnown(c *algorithms.Check) (allowed, done bool) {
	if c.Limit == nil || c.Pool != nil {
		return false, false
	}
	rule := call.Rule(c.Limit)
	if c.Cost < 0 || c.Cost > rule.Soft {
		return false, false
	}
	var steps [1]meter.Step
	step := &steps[0]
	step.Rule, step.Cost = rule, c.Cost

	k := s.id(c.Name, c.Key, rule.Kind.Family())
	shard := &s.shards[k.shard()]
	shard.Lock()
	now := s.now() // while the entry is on its way from memory
	e := shard.find(k)
	if e == nil {
		shard.Unlock()
		return false, false
	}
	step.State = e.state
	allowed = meter.Decide(steps[:], now)
	shard.update(e, step)
	shard.Unlock()

	(*meter.Result)(&c.Result).Fill(step, c.Cost)
	return allowed, true
}

// update stores a decided step. Even a denial may put the expiry off, because
// the limit may have been made slower since the last spend.
func (t *table) update(e *entry, step *meter.Step) {
	e.state = step.State
	if step.Cost > 0 && step.Rule.N > 0 {
		e.expireAt(step.Expiry())
		if e.expires() < t.soonest {
			t.soonest = e.expires()
		}
	}
}

// A workspace is the memory that one call needs.
type workspace struct {
	call.Plan
	places []place // one for each step
}

type place struct {
	id       id
	entry    *entry             // nil if the counter is new
	reserved bool               // there is room to add it
	account  limitstore.Account // which has that room
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// decide runs a plan under the locks of all its shards, unless its new counters do not fit.
func (s *Store) decide(w *workspace) (allowed bool, err error) {
	shards := s.locate(w)
	s.lock(shards)
	err = s.load(w)
	fits := err == nil
	if fits {
		allowed = meter.Decide(w.Steps, s.now())
	}
	for i, p := range w.places {
		if fits && p.entry != nil {
			s.shards[p.id.shard()].update(p.entry, &w.Steps[i])
		}
	}
	// Inserts come last, since they move the entries that were found.
	for i, p := range w.places {
		switch step := &w.Steps[i]; {
		case fits && p.reserved && step.State != meter.State{}:
			s.shards[p.id.shard()].insert(newEntry(p.id, p.account, step.Expiry(), step.State))
		case p.reserved:
			s.quota.Release(p.account)
		}
	}
	s.unlock(shards)
	return allowed, err
}

// locate gives each step of a plan its place, and returns the set of their shards.
func (s *Store) locate(w *workspace) (shards uint64) {
	w.places = w.places[:0]
	for _, c := range w.Counters {
		k := s.id(c.Name, c.Key, c.Family)
		w.places = append(w.places, place{id: k})
		shards |= 1 << k.shard()
	}
	return shards
}

// lock takes a set of shards. Every call does so in rising order, so none can deadlock.
func (s *Store) lock(shards uint64) {
	for rest := shards; rest != 0; rest &= rest - 1 {
		s.shards[bits.TrailingZeros64(rest)].Lock()
	}
}

func (s *Store) unlock(shards uint64) {
	for rest := shards; rest != 0; rest &= rest - 1 {
		s.shards[bits.TrailingZeros64(rest)].Unlock()
	}
}

// load gives each step its state, and reserves room for the new ones that may
// be written. Shadows come last, so that they cannot take an enforced limit's.
func (s *Store) load(w *workspace) error {
	for _, shadows := range [...]bool{false, true} {
		for i := range w.places {
			p, step := &w.places[i], &w.Steps[i]
			if step.Rule.Shadow != shadows {
				continue
			}
			if p.entry = s.shards[p.id.shard()].find(p.id); p.entry != nil {
				step.State = p.entry.state
				continue
			}
			step.State = meter.State{}
			if step.Cost == 0 || step.Rule.N == 0 {
				continue
			}
			counter := &w.Counters[i]
			p.account, p.reserved = s.quota.Take(counter.Name)
			if !p.reserved && !shadows {
				return s.quota.Full(counter.Name, counter.Key)
			}
		}
	}
	return nil
}
