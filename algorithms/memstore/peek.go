package memstore

import (
	"context"

	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/limitstore"
)

var _ limitstore.Peeker = (*Store)(nil)

// Peek judges calls without spending them. It is for Sluice's own use.
func (s *Store) Peek(_ context.Context, calls []limitstore.Call) {
	w := workspaces.Get().(*workspace)
	defer workspaces.Put(w)
	for i := range calls {
		c := &calls[i]
		c.Allowed, c.Err = false, w.Make(c.Checks)
		if c.Err == nil && s.closed.Load() {
			c.Err = errClosed
		}
		if c.Err == nil {
			c.Allowed = s.peek(w)
			w.Report(c.Checks)
		}
	}
}

func (s *Store) peek(w *workspace) (allowed bool) {
	shards := s.locate(w)
	s.lock(shards)
	defer s.unlock(shards)
	for i := range w.places {
		p := &w.places[i]
		p.entry = s.shards[p.id.shard()].find(p.id)
		if p.entry != nil {
			w.Steps[i].State = p.entry.state
		}
	}
	allowed = meter.Peek(w.Steps, s.now())
	for i, p := range w.places {
		if p.entry != nil {
			p.entry.state = w.Steps[i].State // reading a log forgets its old marks, and their sum must follow
		}
	}
	return allowed
}
