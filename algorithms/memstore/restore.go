package memstore

import (
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/algorithms/internal/meter"
)

// Restore makes a counter account for a check that an earlier process allowed at
// the given instant, after which level units were in use. Checks may be restored
// in any order, and while the counter is in use. A sliding log or counter adds
// the cost. The others rise to what is left of the level, if they are below it.
func (s *Store) Restore(c *algorithms.Check, at time.Time, level int64) error {
	if s.closed.Load() {
		return errClosed
	}
	if c.Limit == nil || c.Cost < 0 || level < 0 || at.Unix() < 0 {
		return algorithms.ErrInvalid
	}
	rule := call.Rule(c.Limit)
	if rule.N == 0 {
		return nil
	}
	k := s.id(c.Name, c.Key, rule.Kind.Family())
	shard := &s.shards[k.shard()]
	shard.Lock()
	defer shard.Unlock()
	if e := shard.find(k); e != nil {
		e.expireAt(max(e.expires()*1000, rule.Restore(&e.state, s.now(), at.UnixMicro(), c.Cost, level)))
		return nil
	}
	account, fits := s.quota.Take(c.Name)
	if !fits {
		return s.quota.Full(c.Name, c.Key)
	}
	var state meter.State
	expiry := rule.Restore(&state, s.now(), at.UnixMicro(), c.Cost, level)
	shard.insert(newEntry(k, account, expiry, state))
	return nil
}
