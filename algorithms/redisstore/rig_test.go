package redisstore_test

import (
	"cmp"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9/logging"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/redisstore"
)

// patience outlasts any stall of a busy machine.
const patience = 30 * time.Second

func open(t *testing.T, url string, opts redisstore.Options) *redisstore.Store {
	t.Helper()
	opts.Timeout = cmp.Or(opts.Timeout, patience)
	s, err := redisstore.Open(url, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { s.Close() })
	return s
}

func check(t *testing.T, c algorithms.Config, rate, key string) algorithms.Check {
	t.Helper()
	if err := c.Rate.UnmarshalText([]byte(rate)); err != nil {
		t.Fatal(err)
	}
	limit, err := algorithms.NewLimit(c)
	if err != nil {
		t.Fatal(err)
	}
	return algorithms.Check{Name: "api", Limit: limit, Key: key, Cost: 1}
}

// bucket is a check of a bucket of 40 that gains no token during a test.
func bucket(t *testing.T, key string) algorithms.Check {
	return check(t, algorithms.Config{}, "40/day", key)
}

func ask(t *testing.T, s *redisstore.Store, c algorithms.Check) (algorithms.Result, error) {
	checks := []algorithms.Check{c}
	_, err := s.Check(t.Context(), checks)
	return checks[0].Result, err
}

// spend makes a check, which must leave so much.
func spend(t *testing.T, s *redisstore.Store, c algorithms.Check, remaining int64) {
	t.Helper()
	if result, err := ask(t, s, c); err != nil || !result.Allowed || result.Remaining != remaining {
		t.Fatalf("key %s: got %+v, %v; want %d remaining", c.Key, result, err, remaining)
	}
}

// recovered looks at a counter until the store answers, and returns what remains.
func recovered(t *testing.T, s *redisstore.Store, c algorithms.Check) int64 {
	t.Helper()
	c.Cost = 0
	for deadline := time.Now().Add(patience); ; time.Sleep(5 * time.Millisecond) {
		result, err := ask(t, s, c)
		if err == nil {
			return result.Remaining
		}
		if time.Now().After(deadline) {
			t.Fatal("the store did not recover: ", err)
		}
	}
}

// crowd makes n calls at once, and returns how many passed.
func crowd(t *testing.T, s *redisstore.Store, n int, checks func(i int) []algorithms.Check) int64 {
	var passed atomic.Int64
	var callers sync.WaitGroup
	for i := range n {
		call := checks(i)
		callers.Go(func() {
			if allowed, err := s.Check(t.Context(), call); err != nil {
				t.Error(err)
			} else if allowed {
				passed.Add(1)
			}
		})
	}
	callers.Wait()
	return passed.Load()
}

func TestMain(m *testing.M) {
	logging.Disable()
	os.Exit(m.Run())
}
