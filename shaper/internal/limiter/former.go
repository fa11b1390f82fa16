package limiter

import (
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"reflect"
	"slices"
	"sync"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/limitstore"
)

const (
	// upgradeTime is how long other nodes are expected to go on writing under a former mask.
	upgradeTime = time.Hour
	// A key that was looked up in the shared store is not looked up again for one to
	// two times lookAgainAfter, or until as many times maxLookups others have been.
	lookAgainAfter = time.Minute
	maxLookups     = 100_000
)

// A formerMask is how a limit's keys were masked before. A counter stored under it
// is moved when its key is next checked, which is the only time that the key is known.
type formerMask struct {
	mask  Mask      // nil for none
	until time.Time // by then such counters have expired
}

func (f *formerMask) apply(key string) string {
	if f.mask == nil {
		return key
	}
	return f.mask.Apply(key)
}

// formerMasks returns those of a limit that replaces old, which is nil for a new one.
func (l *Limiter) formerMasks(lim, old *limit) (former []*formerMask) {
	add := func(mask Mask, lasts time.Duration) {
		former = append(former, &formerMask{mask: mask, until: l.now().Add(lasts).Add(upgradeTime)})
	}
	if old == nil {
		// An earlier version of Sluice stored credentials as they are.
		if l.shared && lim.config.Mask != nil {
			add(nil, lim.lifetime())
		}
		return former
	}
	for _, f := range old.former {
		if l.now().Before(f.until) && !reflect.DeepEqual(f.mask, lim.config.Mask) {
			former = append(former, f)
		}
	}
	if !reflect.DeepEqual(old.config.Mask, lim.config.Mask) {
		add(old.config.Mask, max(old.lifetime(), lim.lifetime()))
	}
	return former
}

// lifetime is at least as long as any counter of the limit outlives its last check.
func (lim *limit) lifetime() time.Duration {
	longest := lim.rule.lifetime()
	for _, r := range lim.overrides {
		if r != nil {
			longest = max(longest, r.lifetime())
		}
	}
	return longest
}

func (r *rule) lifetime() time.Duration {
	const longest = 200 * 365 * 24 * time.Hour
	c := &r.config
	stretch := max(100+c.Soft, c.ElasticUpTo) / 100
	periods := stretch * float64(cmp.Or(c.Burst, c.Rate.N)) / float64(max(c.Rate.N, 1))
	// Twice that covers a sliding counter's last slice, and the counters for sharing a budget.
	return time.Duration(min(2*(max(periods, 1)*float64(c.Rate.Period)+float64(c.MinGap)), float64(longest)))
}

// storedKeys returns the keys under which a key may have a counter, the present one last.
func (lim *limit) storedKeys(key string) (keys []string) {
	for _, f := range lim.former {
		keys = append(keys, f.apply(key))
	}
	return slices.Compact(append(keys, lim.masked(key)))
}

// A rename is a key whose counters may be stored under a former mask.
type rename struct {
	mask     *formerMask
	limit    *limit
	rule     *rule
	from, to string
}

// appendRenames takes checks that are resolved.
func (l *Limiter) appendRenames(renames []rename, checks []Check) []rename {
	for i := range checks {
		c := &checks[i]
		for _, f := range c.limit.former {
			if c.rule == nil || !l.now().Before(f.until) {
				continue
			}
			if from := f.apply(c.given); from != c.Key {
				renames = append(renames, rename{mask: f, limit: c.limit, rule: c.rule, from: from, to: c.Key})
			}
		}
	}
	return renames
}

// appendMoves adds the key's counter, and those with which a budget is shared.
func (r *rename) appendMoves(moves []limitstore.Move) []limitstore.Move {
	add := func(suffix string, limit *algorithms.Limit) {
		moves = append(moves, limitstore.Move{Name: r.limit.name + suffix, Limit: limit, From: r.from, To: r.to})
	}
	add("", r.rule.whole)
	if h := r.rule.halves; h != nil && r.limit.config.Budget {
		for _, side := range []int{live, queued} {
			add(halfOf[side], h.wide)
			add(hungerOf[side], h.hunger)
		}
	}
	return moves
}

// carryOver moves the counters of checks that are resolved to their present keys. The error is the store's.
func (l *Limiter) carryOver(ctx context.Context, checks []Check) error {
	var room [2]rename
	return l.moveCounters(ctx, l.appendRenames(room[:0], checks))
}

func (l *Limiter) moveCounters(ctx context.Context, renames []rename) error {
	if len(renames) == 0 {
		return nil
	}
	mover, ok := l.store.(limitstore.Mover)
	if !ok {
		return nil
	}
	var own *lookup
	var others []*lookup
	if l.shared {
		renames, own, others = l.lookups.claim(renames, l.now())
	}
	var moves []limitstore.Move
	for i := range renames {
		moves = renames[i].appendMoves(moves)
	}
	var err error
	if moves != nil {
		err = mover.Move(context.WithoutCancel(ctx), moves) // other calls may be waiting for it
	}
	if own != nil {
		l.lookups.finish(own, err)
	}
	for _, other := range others {
		select {
		case <-other.done:
			err = cmp.Or(err, other.err)
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", algorithms.ErrUnavailable, ctx.Err())
		}
	}
	return err
}

// lookups keeps a key from costing a round trip at every check. It also makes the checks of
// a key wait for its lookup, so that none is decided on a counter that is still empty.
type lookups struct {
	mu            sync.Mutex
	seed          maphash.Seed
	began         time.Time           // when recent did
	recent, older map[uint64]struct{} // the hashes of the renames that were looked up
	underWay      map[uint64]*lookup
}

// A lookup is one call to the store, for the renames with these hashes.
type lookup struct {
	hashes []uint64
	done   chan struct{}
	err    error // set before done is closed
}

// claim returns the renames that the caller is to look up, in the memory of its
// argument, with the lookup to finish for them. It also returns the lookups to wait for.
func (ls *lookups) claim(renames []rename, now time.Time) (due []rename, own *lookup, others []*lookup) {
	type identity struct {
		mask *formerMask
		key  string
	}
	ls.mu.Lock()
	defer ls.mu.Unlock()
	ls.advance(now)
	due = renames[:0]
	for _, r := range renames {
		hash := maphash.Comparable(ls.seed, identity{r.mask, r.from})
		_, recent := ls.recent[hash]
		if _, older := ls.older[hash]; recent || older {
			continue
		}
		switch other := ls.underWay[hash]; {
		case other == nil:
			if own == nil {
				own = &lookup{done: make(chan struct{})}
			}
			ls.underWay[hash], own.hashes, due = own, append(own.hashes, hash), append(due, r)
		case other != own:
			others = append(others, other)
		}
	}
	return due, own, others
}

func (ls *lookups) advance(now time.Time) {
	if ls.underWay == nil {
		ls.seed, ls.underWay = maphash.MakeSeed(), map[uint64]*lookup{}
	}
	age := now.Sub(ls.began)
	if age < lookAgainAfter && len(ls.recent) < maxLookups {
		return
	}
	ls.older = nil
	if age < 2*lookAgainAfter {
		ls.older = ls.recent
	}
	ls.began, ls.recent = now, map[uint64]struct{}{}
}

func (ls *lookups) finish(own *lookup, err error) {
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for _, hash := range own.hashes {
		delete(ls.underWay, hash)
		if err == nil {
			ls.recent[hash] = struct{}{}
		}
	}
	own.err = err
	close(own.done)
}
