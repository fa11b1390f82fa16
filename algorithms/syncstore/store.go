// Package syncstore decides limits from memory, and reconciles them in the
// background with a store that several nodes share. It trades exactness for
// checks that cost no round trip.
//
// A node keeps a view of each counter in use: the shared count as it last heard
// it, plus what the node has spent since. It reports that spending and hears the
// count anew at a set interval, and sooner once half of its allowance is gone.
// The allowance is a tenth of the limit's size, and at least 1.
//
// # The overshoot
//
// A node never has more than its allowance unreported. Take the latest count on
// the strength of which anything was allowed: it was within the limit, and all
// that it lacked was spent on older views, at most one allowance by each node.
// So n nodes together pass at most n allowances over the limit, whatever the
// load, the interval or the distance. A bucket records the excess as a debt and
// refills from there, so its bound holds over any length of time. A window's
// holds for each window.
//
// # When a check waits
//
//   - A check waits for the shared store if its key is new to the node, if the
//     allowance is used up, or before an idle key is denied on an old view.
//   - The shared store decides the whole call if that wait is long, memory is
//     full, a cost is above the allowance, or a limit has no interval, a MinGap,
//     CountDenied or a Pool.
//   - While a counter cannot be reconciled its checks fail, with the error of the
//     shared store.
package syncstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/limitstore"
)

const (
	defaultEvery   = 100 * time.Millisecond
	defaultMaxKeys = 100_000
	// maxKeyBytes is the longest key that is held in memory.
	maxKeyBytes = 512
	// patience is how long a check competes for allowance before it asks the shared store itself.
	patience = 250 * time.Millisecond
)

var errClosed = fmt.Errorf("%w: it is closed", algorithms.ErrUnavailable)

// Options configures a [Store]. The zero value is usable.
type Options struct {
	// Every returns the interval at which the named limit is reconciled, or 0 for
	// one that the shared store always decides. It is called for every check.
	// By default it is 100ms for every limit.
	Every func(name string) time.Duration
	// MaxKeys caps the counters held: 100,000 by default. One is dropped after a
	// minute without a check.
	MaxKeys int
}

// Store is an [algorithms.Store] in front of another.
type Store struct {
	shared  algorithms.Store
	opts    Options
	quota   *limitstore.Quota
	started time.Time
	reports sync.WaitGroup
	closed  atomic.Bool // set under mu

	mu        sync.Mutex
	counters  map[call.Counter]*counter // nil once closed
	origin    int64                     // started, in Unix microseconds by the shared store's clock
	reporting int                       // reports under way
}

var _ algorithms.Store = (*Store)(nil)

// New returns a store in front of shared, which must bound the time of its own
// calls. Close it before shared.
func New(shared algorithms.Store, opts Options) *Store {
	quota := limitstore.NewQuota(cmp.Or(opts.MaxKeys, defaultMaxKeys))
	if opts.Every == nil {
		opts.Every = func(string) time.Duration { return defaultEvery }
	}
	now := time.Now()
	return &Store{shared: shared, opts: opts, quota: quota, started: now, origin: now.UnixMicro(), counters: map[call.Counter]*counter{}}
}

func (s *Store) elapsed() int64 { return time.Since(s.started).Microseconds() }

func (s *Store) now() int64 { return s.origin + s.elapsed() }

// Len returns the number of counters held.
func (s *Store) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.counters)
}

// Quota returns what keeps the store within MaxKeys. It is for Sluice's own use.
func (s *Store) Quota() *limitstore.Quota { return s.quota }

// A workspace is the memory that one call needs.
type workspace struct {
	call.Plan
	every    []time.Duration // one for each check
	counters []*counter      // one for each step
}

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// Check implements [algorithms.Store]. RetryAfter, Reset and Delay are by this
// node's view, which other nodes may overtake.
func (s *Store) Check(ctx context.Context, checks []algorithms.Check) (bool, error) {
	w := workspaces.Get().(*workspace)
	defer workspaces.Put(w)
	if !s.closed.Load() && !s.suits(w, checks) {
		return s.shared.Check(ctx, checks)
	}
	if err := w.Make(checks); err != nil {
		return false, err
	}
	for waitingSince := int64(-1); ; {
		next, err := s.try(w, checks)
		switch {
		case err != nil || next.decided:
			return next.allowed, err
		case next.await == nil || waitingSince >= 0 && s.elapsed()-waitingSince > patience.Microseconds():
			return s.shared.Check(ctx, checks)
		case waitingSince < 0:
			waitingSince = s.elapsed()
		}
		select {
		case <-next.await.done:
			if next.await.err != nil {
				return false, next.await.err
			}
		case <-ctx.Done():
			return false, fmt.Errorf("%w: %w", algorithms.ErrUnavailable, ctx.Err())
		}
	}
}

// suits reports whether every check is of a kind that a view can decide.
func (s *Store) suits(w *workspace, checks []algorithms.Check) bool {
	w.every = w.every[:0]
	for i := range checks {
		c := &checks[i]
		every := s.opts.Every(c.Name)
		if every <= 0 || c.Limit == nil || c.Pool != nil || len(c.Key) > maxKeyBytes {
			return false
		}
		if r := call.Rule(c.Limit); r.N == 0 || r.Gap > 0 || r.CountDenied {
			return false
		}
		w.every = append(w.every, every)
	}
	return true
}

// An attempt that is not decided awaits a report, or without one is left to the shared store.
type attempt struct {
	decided, allowed bool
	await            *report
}

func (s *Store) try(w *workspace, checks []algorithms.Check) (attempt, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed.Load() {
		return attempt{}, errClosed
	}
	now := s.now()
	if !s.gather(w, checks, now) {
		return attempt{}, nil
	}
	var unsure, short *counter
	denied, tooLarge := false, false
	for i, c := range w.counters {
		step := &w.Steps[i]
		switch fits := step.Cost == 0 || c.used(now)+step.Cost <= c.rule.Soft; {
		case c.err != nil:
			return attempt{}, c.err
		case c.sight == blind || c.sight == old && (!fits || step.Cost == 0):
			unsure = c
		case !fits:
			denied = denied || !c.rule.Shadow
		case step.Cost > c.allowance():
			tooLarge = true
		case step.Cost > 0 && c.pending+c.sending+step.Cost > c.allowance():
			short = c
		}
	}
	switch {
	case unsure != nil:
		return attempt{await: s.begin(unsure)}, nil
	case !denied && tooLarge:
		return attempt{}, nil
	case !denied && short != nil:
		return attempt{await: s.begin(short)}, nil
	}
	allowed := s.decide(w, now)
	w.Report(checks)
	return attempt{decided: true, allowed: allowed}, nil
}

// gather finds or makes the counter of each step, and reports whether there was room.
func (s *Store) gather(w *workspace, checks []algorithms.Check, now int64) bool {
	w.counters = w.counters[:0]
	for _, id := range w.Counters {
		c := s.counters[id]
		if c == nil {
			account, fits := s.quota.Take(id.Name)
			if !fits {
				return false
			}
			id.Name, id.Key = strings.Clone(id.Name), strings.Clone(id.Key) // they may be parts of a large request
			c = s.add(id, account)
		}
		first := slices.IndexFunc(checks, func(check algorithms.Check) bool {
			return check.Name == id.Name && check.Key == id.Key && call.Rule(check.Limit).Kind.Family() == id.Family
		})
		c.adopt(checks[first].Limit)
		if c.every, c.asked, c.lastAsked = w.every[first], true, now; c.sight != fresh && c.err == nil {
			s.begin(c)
		}
		w.counters = append(w.counters, c)
	}
	return true
}

func (s *Store) decide(w *workspace, now int64) (allowed bool) {
	for i, c := range w.counters {
		w.Steps[i].Rule, w.Steps[i].State = c.rule, c.state
	}
	allowed = meter.Decide(w.Steps, now)
	for i, c := range w.counters {
		step := &w.Steps[i]
		if c.state = step.State; step.Spent {
			c.pending += step.Cost
			c.forgetEndedWindow(step.Used)
			if 2*c.pending >= c.allowance() {
				s.begin(c)
			}
		}
	}
	return allowed
}

// Refund implements [algorithms.Store]. A sliding log and a leaky bucket keep
// what has been reported already.
func (s *Store) Refund(ctx context.Context, checks []algorithms.Check) error {
	if s.closed.Load() {
		return errClosed
	}
	s.mu.Lock()
	for i := range checks {
		check := &checks[i]
		if check.Limit == nil {
			continue
		}
		c := s.counters[call.Counter{Name: check.Name, Key: check.Key, Family: call.Rule(check.Limit).Kind.Family()}]
		if r := &check.Result; c != nil && r.Spent > 0 && r.Spent <= c.pending && r.At.UnixMicro() > c.cut {
			c.rule.Refund(&c.state, meter.Receipt{Cost: r.Spent, At: r.At.UnixMicro(), Reset: r.Reset.Microseconds()})
			c.pending, r.Spent = c.pending-r.Spent, 0
		}
	}
	s.mu.Unlock()
	return s.shared.Refund(ctx, checks)
}

// Reset implements [algorithms.Store]. Other nodes follow when they next reconcile.
func (s *Store) Reset(ctx context.Context, name, key string) error {
	if s.closed.Load() {
		return errClosed
	}
	forget := func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, family := range []byte(meter.Families) {
			if c := s.counters[call.Counter{Name: name, Key: key, Family: family}]; c != nil {
				s.drop(c)
			}
		}
	}
	forget()       // what is unreported
	defer forget() // and a view that was taken meanwhile
	return s.shared.Reset(ctx, name, key)
}

// Close reports what is still unreported, and leaves the shared store open.
func (s *Store) Close() error {
	s.mu.Lock()
	var last []algorithms.Check
	for _, c := range s.counters {
		if c.timer.Stop(); c.pending > 0 {
			last = append(last, c.entry(c.pending))
		}
	}
	s.counters = nil
	s.closed.Store(true)
	s.mu.Unlock()
	defer s.reports.Wait()
	return s.reportLast(last)
}

// reportLast sends the entries together. Across shards, one call would take a round trip for each key.
func (s *Store) reportLast(entries []algorithms.Check) error {
	if batcher, ok := s.shared.(limitstore.Batcher); ok {
		calls := make([]limitstore.Call, len(entries))
		for i := range entries {
			calls[i].Checks = entries[i : i+1]
		}
		batcher.CheckSeries(context.Background(), calls) // an entry is a shadow's, so none is denied
		for i := range calls {
			if calls[i].Err != nil {
				return calls[i].Err
			}
		}
		return nil
	}
	for checks := range slices.Chunk(entries, algorithms.MaxChecks) {
		if _, err := s.shared.Check(context.Background(), checks); err != nil {
			return err
		}
	}
	return nil
}
