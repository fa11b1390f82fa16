// Package memstore keeps limits' counters in the memory of one process.
//
//   - A check of a known key takes one of 64 locks, and allocates nothing unless
//     a sliding log has to grow.
//   - A counter is dropped within a second of being as good as new, and never
//     before. At the cap on keys it is new keys that are refused.
//   - The clock is the wall clock as it read at [New], advanced by the monotonic
//     one. Windows are aligned to the Unix epoch, and no later step of the wall
//     clock refills or stalls anything.
//   - Keys are not kept, only 128 bits of hashes under random seeds, so a long
//     key costs no more than a short one. Among a billion live counters, the
//     chance that any two are taken for one is below 1 in 10^20.
package memstore

import (
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/limitstore"
)

const (
	defaultMaxKeys = 2_000_000
	maxMaxKeys     = 1_000_000_000
	shardBits      = 6 // so that a set of shards fits in a uint64
	sweepEvery     = time.Second
)

var errClosed = fmt.Errorf("%w: it is closed", algorithms.ErrUnavailable)

// Options configures a [Store]. The zero value is usable.
type Options struct {
	// MaxKeys caps the counters held, of all limits together: 2,000,000 by
	// default, and at most a billion. At the cap a check that needs a new counter
	// fails with [algorithms.ErrFull], but for a shadow's, which goes uncounted.
	MaxKeys int
	// Now replaces the clock, for tests and simulations. The store then starts
	// no goroutine, and drops idle counters only when it is full.
	Now func() time.Time
}

// Store is an [algorithms.Store] in memory. Its methods never wait, and ignore
// their context.
type Store struct {
	shards [1 << shardBits]shard

	seeds   [4]maphash.Seed
	clock   func() time.Time // nil for the real one
	started time.Time
	origin  int64             // started, in Unix nanoseconds
	quota   *limitstore.Quota // counts the entries, and the room reserved for them by checks under way

	closed  atomic.Bool
	stop    chan struct{}
	sweeper sync.WaitGroup

	swept atomic.Int64 // when a full store last looked for room
}

// A shard's lock, which every check writes, shares no cache line with its table,
// which most only read.
type shard struct {
	sync.Mutex
	_ [56]byte
	table
	_ [64]byte
}

var _ algorithms.Store = (*Store)(nil)

// New returns an empty store. Close it when done.
func New(opts Options) *Store {
	s := &Store{clock: opts.Now, started: time.Now(), stop: make(chan struct{})}
	s.origin = s.started.UnixNano()
	s.quota = limitstore.NewQuota(min(cmp.Or(max(opts.MaxKeys, 0), defaultMaxKeys), maxMaxKeys))
	for i := range s.shards {
		s.shards[i].quota = s.quota
	}
	for i := range s.seeds {
		s.seeds[i] = maphash.MakeSeed()
	}
	if s.clock == nil {
		s.sweeper.Go(s.sweepUntilClosed)
	}
	return s
}

// Len returns the number of counters held.
func (s *Store) Len() int { return s.quota.Len() }

// Quota returns what keeps the store within MaxKeys. It is for Sluice's own use.
func (s *Store) Quota() *limitstore.Quota { return s.quota }

// Refund implements [algorithms.Store].
func (s *Store) Refund(_ context.Context, checks []algorithms.Check) error {
	if s.closed.Load() {
		return errClosed
	}
	refunds, err := call.Refunds(checks)
	for _, refund := range refunds {
		k := s.id(refund.Name, refund.Key, refund.Family)
		shard := &s.shards[k.shard()]
		shard.Lock()
		if e := shard.find(k); e != nil {
			refund.Rule.Refund(&e.state, refund.Receipt)
		}
		shard.Unlock()
	}
	return err
}

// Reset implements [algorithms.Store].
func (s *Store) Reset(_ context.Context, name, key string) error {
	if s.closed.Load() {
		return errClosed
	}
	for _, family := range []byte(meter.Families) {
		k := s.id(name, key, family)
		shard := &s.shards[k.shard()]
		shard.Lock()
		shard.remove(k)
		shard.Unlock()
	}
	return nil
}

// Close implements [algorithms.Store].
func (s *Store) Close() error {
	if s.closed.CompareAndSwap(false, true) {
		close(s.stop)
	}
	s.sweeper.Wait()
	return nil
}

// id names a counter that is about to be looked up, and sends for its entry.
func (s *Store) id(name, key string, family byte) id {
	k := id{lo: max(1, maphash.String(s.seeds[0], name)^maphash.String(s.seeds[1], key)^uint64(family))}
	s.shards[k.shard()].expect(k)
	k.hi = maphash.String(s.seeds[2], name) ^ maphash.String(s.seeds[3], key)
	return k
}

func (k id) shard() int { return int(k.lo % (1 << shardBits)) }

// now is in Unix microseconds. A check reads it under its locks: with an earlier
// reading it could find its counter swept, and spend the old window again.
func (s *Store) now() int64 {
	if s.clock != nil {
		return s.clock().UnixMicro()
	}
	return (s.origin + int64(time.Since(s.started))) / int64(time.Microsecond)
}

func (s *Store) sweepUntilClosed() {
	ticker := time.NewTicker(sweepEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.sweep(s.now())
		case <-s.stop:
			return
		}
	}
}

// sweep drops the counters that are as good as new, and reports whether there were any.
func (s *Store) sweep(now int64) bool {
	total := 0
	for i := range s.shards {
		shard := &s.shards[i]
		shard.Lock()
		total += shard.sweep(now / 1000)
		shard.Unlock()
	}
	return total > 0
}

// makeRoom is the sweep of a store that has no goroutine to do it. A flood of
// new keys gets no more sweeps than that goroutine would make.
func (s *Store) makeRoom() bool {
	now, last := s.now(), s.swept.Load()
	return s.clock != nil && now-last >= sweepEvery.Microseconds() && s.swept.CompareAndSwap(last, now) && s.sweep(now)
}
