package memstore_test

import (
	"errors"
	"math/rand/v2"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/memstore"
)

func newLimit(t *testing.T, c algorithms.Config, n int64, period time.Duration) *algorithms.Limit {
	t.Helper()
	c.Rate = algorithms.Rate{N: n, Period: period}
	limit, err := algorithms.NewLimit(c)
	if err != nil {
		t.Fatal(err)
	}
	return limit
}

func take(t *testing.T, s *memstore.Store, limit *algorithms.Limit, key string) (bool, error) {
	return s.Check(t.Context(), []algorithms.Check{{Name: "api", Limit: limit, Key: key, Cost: 1}})
}

func TestAFloodOfKeysCannotWipeABusyOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := memstore.New(memstore.Options{MaxKeys: 1000})
		defer s.Close()
		limit := newLimit(t, algorithms.Config{}, 1, time.Minute)
		refused := 0
		for i := range 20_000 {
			if allowed, err := take(t, s, limit, "busy"); allowed != (i == 0) || err != nil {
				t.Fatalf("check %d of the busy key: %v, %v", i, allowed, err)
			}
			if _, err := take(t, s, limit, strconv.Itoa(i)); errors.Is(err, algorithms.ErrFull) {
				refused++
			}
			time.Sleep(time.Millisecond)
		}
		if s.Len() != 1000 || refused != 20_000-999 {
			t.Errorf("%d keys held and %d refused", s.Len(), refused)
		}
		if allowed, err := take(t, s, newLimit(t, algorithms.Config{Shadow: true}, 1, time.Minute), "new"); !allowed || err != nil {
			t.Errorf("a shadow in a full store: %v, %v", allowed, err)
		}
		time.Sleep(time.Minute)
		if allowed, err := take(t, s, limit, "new"); !allowed || err != nil {
			t.Errorf("after the flood: %v, %v", allowed, err)
		}
	})
}

func TestAFullStoreUnderItsOwnClockMakesRoom(t *testing.T) {
	now := time.Unix(1e9, 0)
	s := memstore.New(memstore.Options{MaxKeys: 1, Now: func() time.Time { return now }})
	limit := newLimit(t, algorithms.Config{}, 1, time.Minute)
	for i, want := range []error{nil, algorithms.ErrFull, nil} {
		if _, err := take(t, s, limit, strconv.Itoa(i)); !errors.Is(err, want) {
			t.Errorf("key %d: got %v, want %v", i, err, want)
		}
		now = now.Add(30 * time.Second)
	}
}

// Keys come, are swept and are reset, while states that are never dropped give the right answers.
func TestIdleKeysGoAndNoAnswerChanges(t *testing.T) {
	for _, c := range []algorithms.Config{
		{}, {Refill: algorithms.RefillInterval, Burst: 5}, {MinGap: 9 * time.Second}, {Algorithm: algorithms.FixedWindow},
		{Algorithm: algorithms.SlidingLog, CountDenied: true}, {Algorithm: algorithms.SlidingCounter, Slices: 3},
	} {
		synctest.Test(t, func(t *testing.T) {
			s := memstore.New(memstore.Options{})
			defer s.Close()
			limit, random := newLimit(t, c, 2, 5*time.Second), rand.New(rand.NewPCG(1, 1))
			states := make([]algorithms.State, 4000)
			for i := range 30_000 {
				k := random.IntN(1 + random.IntN(len(states)))
				checks := []algorithms.Check{{Name: "api", Limit: limit, Key: strconv.Itoa(k), Cost: 1}}
				_, err := s.Check(t.Context(), checks)
				if want, _ := limit.Take(&states[k], time.Now(), 1); err != nil || checks[0].Result != want {
					t.Fatalf("%+v, check %d: got %+v, %v, want %+v", c, i, checks[0].Result, err, want)
				}
				if i%50 == 0 {
					if states[k] = (algorithms.State{}); s.Reset(t.Context(), "api", checks[0].Key) != nil {
						t.Fatal("the reset failed")
					}
					time.Sleep(37 * time.Millisecond)
				}
			}
			if time.Sleep(17 * time.Second); s.Len() != 0 {
				t.Errorf("%+v: %d idle keys are still held", c, s.Len())
			}
		})
	}
}

func TestNewKeysInACallDisturbNoKnownOne(t *testing.T) {
	s := memstore.New(memstore.Options{Now: func() time.Time { return time.Unix(1e9, 0) }})
	limit := newLimit(t, algorithms.Config{}, 1000, time.Hour)
	checks := make([]algorithms.Check, algorithms.MaxChecks)
	for call := range int64(200) {
		for i := range checks { // the first half are new each time
			checks[i] = algorithms.Check{Name: "api", Limit: limit, Key: strconv.Itoa(i), Cost: 1}
			if i < len(checks)/2 {
				checks[i].Key += "/" + strconv.FormatInt(call, 10)
			}
		}
		_, err := s.Check(t.Context(), checks)
		for _, c := range checks[len(checks)/2:] {
			if err != nil || c.Result.Remaining != 999-call {
				t.Fatalf("call %d, key %s: %d remain, %v", call, c.Key, c.Result.Remaining, err)
			}
		}
	}
}

func TestAKnownKeyAllocatesNothing(t *testing.T) {
	s := memstore.New(memstore.Options{Now: func() time.Time { return time.Unix(1e9, 0) }})
	for _, algorithm := range []algorithms.Algorithm{
		algorithms.TokenBucket, algorithms.LeakyBucket, algorithms.FixedWindow, algorithms.SlidingLog, algorithms.SlidingCounter,
	} {
		limit := newLimit(t, algorithms.Config{Algorithm: algorithm}, 50, time.Hour)
		checks := []algorithms.Check{{Name: string(algorithm), Limit: limit, Key: "key", Cost: 1}}
		if n := testing.AllocsPerRun(100, func() { _, _ = s.Check(t.Context(), checks) }); n != 0 || checks[0].Result.RetryAfter == 0 {
			t.Errorf("%s: %v allocations a check, ending in %+v", algorithm, n, checks[0].Result)
		}
	}
}
