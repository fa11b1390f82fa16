package memstore

import (
	"context"

	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/internal/limitstore"
)

var _ limitstore.Mover = (*Store)(nil)

// Move gives counters other keys. One whose new key has a counter already stays
// where it is. It is for Sluice's own use.
func (s *Store) Move(_ context.Context, moves []limitstore.Move) error {
	if s.closed.Load() {
		return errClosed
	}
	for _, m := range moves {
		family := call.Rule(m.Limit).Kind.Family()
		s.move(s.id(m.Name, m.From, family), s.id(m.Name, m.To, family))
	}
	return nil
}

func (s *Store) move(from, to id) {
	shards := uint64(1)<<from.shard() | 1<<to.shard()
	s.lock(shards)
	defer s.unlock(shards)
	source, target := &s.shards[from.shard()], &s.shards[to.shard()]
	found := source.find(from)
	if found == nil || target.find(to) != nil {
		return
	}
	moved := *found
	moved.id = to
	source.unlink(from) // it keeps its room
	target.insert(moved)
}
