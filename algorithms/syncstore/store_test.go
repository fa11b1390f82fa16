package syncstore

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/memstore"
)

const every = 100 * time.Millisecond

// A farStore is a shared store at a distance, in simulated time.
type farStore struct {
	*memstore.Store
	oneWay time.Duration
	ahead  time.Duration // its clock, of the nodes'
	down   atomic.Bool
	calls  atomic.Int64
}

func newFar(oneWay time.Duration) *farStore {
	f := &farStore{oneWay: oneWay}
	f.Store = memstore.New(memstore.Options{Now: func() time.Time { return time.Now().Add(f.ahead) }})
	return f
}

func (f *farStore) Check(ctx context.Context, checks []algorithms.Check) (bool, error) {
	f.calls.Add(1)
	time.Sleep(f.oneWay)
	defer time.Sleep(f.oneWay)
	if f.down.Load() {
		return false, algorithms.ErrUnavailable
	}
	return f.Store.Check(ctx, checks)
}

func (f *farStore) node(t *testing.T) *Store {
	s := New(f, Options{Every: func(string) time.Duration { return every }, MaxKeys: 50})
	t.Cleanup(func() { _ = s.Close() }) // fails if the shared store is down
	return s
}

// eachAlgorithm runs a test in simulated time, which starts with a window.
func eachAlgorithm(t *testing.T, n int64, period time.Duration, test func(*testing.T, algorithms.Config, *algorithms.Limit)) {
	for name, c := range map[string]algorithms.Config{
		"token": {}, "interval": {Refill: algorithms.RefillInterval}, "leaky": {Algorithm: algorithms.LeakyBucket},
		"fixed": {Algorithm: algorithms.FixedWindow}, "log": {Algorithm: algorithms.SlidingLog},
		"counter": {Algorithm: algorithms.SlidingCounter}, "sliced": {Algorithm: algorithms.SlidingCounter, Slices: 10},
	} {
		c.Rate = algorithms.Rate{N: n, Period: period}
		limit, err := algorithms.NewLimit(c)
		if err != nil {
			t.Fatal(err)
		}
		t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, c, limit) }) })
	}
}

func ask(t *testing.T, s algorithms.Store, limit *algorithms.Limit, key string, cost int64) algorithms.Result {
	t.Helper()
	checks := []algorithms.Check{{Name: "l", Limit: limit, Key: key, Cost: cost}}
	if _, err := s.Check(t.Context(), checks); err != nil {
		t.Error(err)
	}
	return checks[0].Result
}

// flood has each store asked by four callers for a while, and returns the instants of what passed.
func flood(t *testing.T, stores []algorithms.Store, limit *algorithms.Limit, pause, length time.Duration) (passed []time.Duration) {
	var mu sync.Mutex
	var callers sync.WaitGroup
	start := time.Now()
	for i := range 4 * len(stores) {
		callers.Go(func() {
			for random := rand.New(rand.NewPCG(1, uint64(i))); time.Since(start) < length; time.Sleep(time.Duration(random.Int64N(int64(2 * pause)))) {
				if r := ask(t, stores[i%len(stores)], limit, "k", 1); r.Allowed {
					mu.Lock()
					passed = append(passed, r.At.Sub(start))
					mu.Unlock()
				}
			}
		})
	}
	callers.Wait()
	slices.Sort(passed)
	return passed
}

// excess is the most by which any stretch of passes is beyond what the
// algorithm itself may let through, for a rate of n a second.
func excess(c algorithms.Config, passed []time.Duration) (worst int64) {
	n := c.Rate.N
	for i, from := range passed {
		for j := i + int(n); j < len(passed); j++ {
			to, most := passed[j], n
			switch windows := int64(to/time.Second - from/time.Second); {
			case c.Refill == algorithms.RefillInterval:
				most += n * windows
			case c.Algorithm == "" || c.Algorithm == algorithms.LeakyBucket:
				most += n * int64(to-from) / int64(time.Second)
			case c.Algorithm == algorithms.SlidingLog && to-from >= time.Second, c.Algorithm != algorithms.SlidingLog && windows > 0:
				continue
			}
			worst = max(worst, int64(j-i+1)-most)
		}
	}
	return worst
}

func TestTheOvershootIsAtMostATenthForEachNode(t *testing.T) {
	const size, length = 200, 5 * time.Second
	for _, tt := range []struct {
		nodes  int
		oneWay time.Duration
	}{{1, time.Millisecond}, {3, time.Millisecond}, {3, 40 * time.Millisecond}, {8, time.Millisecond}} {
		t.Run(fmt.Sprint(tt.nodes, " nodes at ", tt.oneWay), func(t *testing.T) {
			eachAlgorithm(t, size, time.Second, func(t *testing.T, c algorithms.Config, limit *algorithms.Limit) {
				far, stores := newFar(tt.oneWay), []algorithms.Store{}
				for range tt.nodes {
					stores = append(stores, far.node(t))
				}
				passed := flood(t, stores, limit, 5*time.Millisecond, length)
				exact := flood(t, slices.Repeat([]algorithms.Store{newFar(0)}, tt.nodes), limit, 5*time.Millisecond, length)
				over := excess(c, passed)
				t.Logf("%d passed where an exact limit passes %d, at worst %d over", len(passed), len(exact), over)
				if over > int64(tt.nodes)*size/10 || len(passed) < len(exact)*80/100 {
					t.Fail()
				}
			})
		})
	}
}

// The control: nodes that each count alone must fail the same measure.
func TestNodesThatCountAloneOvershoot(t *testing.T) {
	eachAlgorithm(t, 200, time.Second, func(t *testing.T, c algorithms.Config, limit *algorithms.Limit) {
		if over := excess(c, flood(t, []algorithms.Store{newFar(0), newFar(0)}, limit, 5*time.Millisecond, time.Second)); over < 200 {
			t.Errorf("only %d over", over)
		}
	})
}

func TestAKnownKeyIsDecidedWithoutWaiting(t *testing.T) {
	eachAlgorithm(t, 100_000, time.Minute, func(t *testing.T, _ algorithms.Config, limit *algorithms.Limit) {
		far := newFar(40 * time.Millisecond)
		s := far.node(t)
		ask(t, s, limit, "k", 1)
		start := time.Now()
		for range 1000 {
			time.Sleep(time.Millisecond)
			ask(t, s, limit, "k", 1)
		}
		if took, calls := time.Since(start), far.calls.Load(); took != time.Second || calls > 11 {
			t.Errorf("a second of checks took %v and %d round trips", took, calls)
		}
	})
}

func TestANodeLearnsWhatOthersSpentAndWhenToRetry(t *testing.T) {
	eachAlgorithm(t, 100, time.Hour, func(t *testing.T, _ algorithms.Config, limit *algorithms.Limit) {
		far := newFar(0)
		far.ahead = 7 * time.Minute
		a, b := far.node(t), far.node(t)
		ask(t, a, limit, "k", 5)
		time.Sleep(10 * time.Second)
		if r := ask(t, b, limit, "k", 95); !r.Allowed || r.Remaining != 0 {
			t.Errorf("the rest of the limit: %+v", r)
		}
		ask(t, a, limit, "k", 0)
		denied, exact := ask(t, a, limit, "k", 1), ask(t, far, limit, "k", 1)
		if denied.Allowed || (denied.RetryAfter-exact.RetryAfter).Abs() > time.Millisecond {
			t.Errorf("got %+v, and the shared store says %+v", denied, exact)
		}
		time.Sleep(denied.RetryAfter)
		if r := ask(t, a, limit, "k", 1); !r.Allowed {
			t.Errorf("after the wait: %+v", r)
		}
	})
}

func TestAnOutageFailsChecksAndLosesNoSpend(t *testing.T) {
	eachAlgorithm(t, 100, 24*time.Hour, func(t *testing.T, _ algorithms.Config, limit *algorithms.Limit) {
		far := newFar(time.Millisecond)
		s := far.node(t)
		ask(t, s, limit, "k", 3)
		far.down.Store(true)
		time.Sleep(2 * every)
		for _, key := range []string{"k", "new"} {
			if _, err := s.Check(t.Context(), []algorithms.Check{{Name: "l", Limit: limit, Key: key, Cost: 1}}); !errors.Is(err, algorithms.ErrUnavailable) {
				t.Errorf("%s: got %v", key, err)
			}
		}
		far.down.Store(false)
		time.Sleep(2 * every)
		if r := ask(t, s, limit, "k", 1); r.Remaining != 96 {
			t.Errorf("afterwards: %+v", r)
		}
		if err := s.Close(); err != nil || ask(t, far, limit, "k", 0).Remaining != 96 {
			t.Errorf("closing did not report the last spend: %v", err)
		}
	})
}

func TestRefundResetAndAllOrNothing(t *testing.T) {
	eachAlgorithm(t, 100, 24*time.Hour, func(t *testing.T, _ algorithms.Config, limit *algorithms.Limit) {
		far := newFar(time.Millisecond)
		a, b := far.node(t), far.node(t)
		ask(t, b, limit, "full", 100)
		checks := []algorithms.Check{{Name: "l", Limit: limit, Key: "k", Cost: 2}, {Name: "l", Limit: limit, Key: "full", Cost: 1}}
		if allowed, err := a.Check(t.Context(), checks); allowed || err != nil {
			t.Errorf("with one key full: %v, %v", allowed, err)
		}
		if allowed, err := a.Check(t.Context(), checks[:1]); !allowed || err != nil || a.Refund(t.Context(), checks[:1]) != nil {
			t.Errorf("alone: %v, %v", allowed, err)
		}
		if err := b.Reset(t.Context(), "l", "full"); err != nil {
			t.Error(err)
		}
		time.Sleep(2 * every)
		if left := ask(t, far, limit, "k", 0).Remaining; left != 100 || !ask(t, a, limit, "full", 1).Allowed {
			t.Errorf("%d are left, or the reset was not seen", left)
		}
	})
}

func TestMemoryIsBoundedAndIdleKeysGo(t *testing.T) {
	eachAlgorithm(t, 1, time.Hour, func(t *testing.T, _ algorithms.Config, limit *algorithms.Limit) {
		s := newFar(time.Millisecond).node(t)
		for round, want := range []bool{true, false} {
			for i := range 80 {
				if key := fmt.Sprint(i); ask(t, s, limit, key, 1).Allowed != want || ask(t, s, limit, key, 1).Allowed {
					t.Fatalf("round %d, key %s", round, key)
				}
			}
			held := s.Len()
			if time.Sleep(keepIdle + time.Second); held != 50 || s.Len() != 0 {
				t.Errorf("%d keys were held, and %d stayed", held, s.Len())
			}
		}
	})
}

func TestZeroOptionsServeUntilTheStoreIsClosed(t *testing.T) {
	eachAlgorithm(t, 100, time.Hour, func(t *testing.T, _ algorithms.Config, limit *algorithms.Limit) {
		far := newFar(time.Millisecond)
		s := New(far, Options{})
		ask(t, s, limit, "k", 1)
		if before := far.calls.Load(); !ask(t, s, limit, "k", 1).Allowed || far.calls.Load() != before {
			t.Error("a known key was not allowed from memory")
		}
		if err := s.Close(); err != nil {
			t.Fatal(err)
		}
		pooled := []algorithms.Check{{Name: "l", Limit: limit, Cost: 1, Pool: &algorithms.Pool{Name: "p", Limit: limit}}} // for the shared store
		_, checked := s.Check(t.Context(), pooled)
		for call, err := range map[string]error{"Check": checked, "Refund": s.Refund(t.Context(), pooled), "Reset": s.Reset(t.Context(), "l", "k")} {
			if !errors.Is(err, algorithms.ErrUnavailable) {
				t.Errorf("%s after Close: %v", call, err)
			}
		}
	})
}
