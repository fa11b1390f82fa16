package algorithms_test

import (
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/memstore"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
)

// conformance is what every store must do.
var conformance = map[string]func(*rig){
	"token bucket with interval refill": intervalRefill,
	"leaky bucket":                      leakyBucket,
	"the edge of a window":              windowEdge,
	"sliding log":                       slidingLog,
	"sliding counter":                   slidingCounter,
	"two windows together":              twoWindows,
	"soft":                              soft,
	"elastic":                           elastic,
	"shadow":                            shadow,
	"min gap":                           minGap,
	"cost, peek and reset":              costPeekReset,
	"bad input":                         badInput,
	"a rate of 0":                       zeroRate,
	"extreme rates":                     extremeRates,
	"parallel checks on two nodes":      parallelChecks,
	"refill despite asking":             refillDespiteAsking,
	"retry after is exact":              exactRetry,
	"all or nothing":                    allOrNothing,
	"no shared counters":                separateCounters,
	"edits refill nothing":              edits,
	"the clock steps back":              clockStepsBack,
	"refund":                            refund,
	"closed":                            closed,
}

func TestConformance(t *testing.T) {
	run := func(t *testing.T, twoNodes func(*rig) (algorithms.Store, algorithms.Store)) {
		for name, test := range conformance {
			t.Run(name, func(t *testing.T) {
				r := &rig{T: t}
				r.at("10:00:00")
				r.store, r.other = twoNodes(r)
				defer r.store.Close()
				defer r.other.Close()
				test(r)
			})
		}
	}
	onRedis := func(url string) func(*rig) (algorithms.Store, algorithms.Store) {
		return func(r *rig) (algorithms.Store, algorithms.Store) { return r.openRedis(url), r.openRedis(url) }
	}
	t.Run("memory", func(t *testing.T) {
		run(t, func(r *rig) (algorithms.Store, algorithms.Store) {
			s := memstore.New(memstore.Options{Now: r.clock})
			return s, s
		})
	})
	t.Run("redis", func(t *testing.T) { run(t, onRedis(redistest.AnyURL(t))) })
	t.Run("cluster", func(t *testing.T) { run(t, onRedis(redistest.StartCluster(t).URL())) })
}

// A rig is an empty store, as two nodes see it, under a clock that the test sets.
type rig struct {
	*testing.T
	store, other algorithms.Store
	now          time.Time
}

func (r *rig) clock() time.Time { return r.now }

func (r *rig) openRedis(url string) algorithms.Store {
	s, err := redisstore.Open(url, redisstore.Options{Namespace: r.Name(), Now: r.clock, Timeout: time.Minute})
	if err != nil {
		r.Fatal(err)
	}
	return s
}

// at sets the time of day.
func (r *rig) at(clock string) {
	var err error
	if r.now, err = time.Parse(time.DateTime, "2030-01-02 "+clock); err != nil {
		r.Fatal(err)
	}
}

func (r *rig) sleep(d time.Duration) { r.now = r.now.Add(d) }

// limit returns a check of one unit under a new limit.
func (r *rig) limit(name, rate string, c algorithms.Config) algorithms.Check {
	r.Helper()
	if err := c.Rate.UnmarshalText([]byte(rate)); err != nil {
		r.Fatal(err)
	}
	limit, err := algorithms.NewLimit(c)
	if err != nil {
		r.Fatal(err)
	}
	return algorithms.Check{Name: name, Limit: limit, Key: "key", Cost: 1}
}

func costing(c algorithms.Check, cost int64) algorithms.Check { c.Cost = cost; return c }
func keyed(c algorithms.Check, key string) algorithms.Check   { c.Key = key; return c }

// call makes one call, whose verdict must be want, and returns its checks.
func (r *rig) call(want bool, checks ...algorithms.Check) []algorithms.Check {
	r.Helper()
	if allowed, err := r.store.Check(r.Context(), checks); err != nil || allowed != want {
		r.Fatalf("at %s: allowed = %v, want %v: %v %+v", r.now.Format("15:04:05.999999"), allowed, want, err, checks)
	}
	return checks
}

func (r *rig) pass(checks ...algorithms.Check) algorithms.Result {
	r.Helper()
	return r.call(true, checks...)[0].Result
}

func (r *rig) deny(checks ...algorithms.Check) algorithms.Result {
	r.Helper()
	return r.call(false, checks...)[0].Result
}

// passes makes the same call n times, and returns how many were allowed.
func (r *rig) passes(n int, checks ...algorithms.Check) (passed int) {
	r.Helper()
	for range n {
		allowed, err := r.store.Check(r.Context(), checks)
		if err != nil {
			r.Fatal(err)
		}
		if allowed {
			passed++
		}
	}
	return passed
}

func (r *rig) remaining(c algorithms.Check) int64 {
	r.Helper()
	return r.pass(costing(c, 0)).Remaining
}

// timeline checks at each time of day. One marked with ! must be denied.
func (r *rig) timeline(c algorithms.Check, times string) {
	r.Helper()
	for entry := range strings.FieldsSeq(times) {
		clock, denied := strings.CutPrefix(entry, "!")
		r.at(clock)
		r.call(!denied, c)
	}
}

func equal[T comparable](r *rig, what string, got, want T) {
	r.Helper()
	if got != want {
		r.Errorf("%s = %v, want %v", what, got, want)
	}
}

// variants is each way to meter.
var variants = map[string]algorithms.Config{
	"smooth":   {},
	"interval": {Refill: algorithms.RefillInterval},
	"leaky":    {Algorithm: algorithms.LeakyBucket},
	"fixed":    {Algorithm: algorithms.FixedWindow},
	"log":      {Algorithm: algorithms.SlidingLog},
	"weighted": {Algorithm: algorithms.SlidingCounter},
	"sliced":   {Algorithm: algorithms.SlidingCounter, Slices: 60},
}
