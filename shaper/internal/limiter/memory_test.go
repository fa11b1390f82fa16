package limiter

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/memstore"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// flood checks so many new keys, and returns how many passed.
func (r *rig) flood(limit string, keys int) (passed int) {
	r.t.Helper()
	for i := range keys {
		if allowed, _ := r.ask(fmt.Sprint("flood", i), limit); allowed {
			passed++
		}
	}
	return passed
}

func TestOnlyAFloodedLimitSuffers(t *testing.T) {
	down := memstore.New(memstore.Options{})
	if err := down.Close(); err != nil {
		t.Fatal(err)
	}
	for name, shared := range map[string]algorithms.Store{"in memory": nil, "while Redis is down": down} {
		t.Run(name, func(t *testing.T) {
			budget := perMinute(2)
			budget.Budget = true
			configs := map[string]Config{"a": perMinute(2), "b": perMinute(2), "budget": budget, "quiet": perMinute(2)}
			r := newRig(t, configs, Options{Shared: shared, MaxKeys: 2000, MaxKeysSetting: "THE_SETTING"})
			r.wantPasses(1, 1, "known", "a", "quiet")
			for _, limit := range []string{"a", "budget", "b"} {
				if passed := r.flood(limit, 3000); passed < 100 || passed > 1200 {
					t.Errorf("%d keys of %s passed", passed, limit)
				}
			}
			r.wantPasses(1, 5, "known", "a", "quiet")
			if passed := r.flood("quiet", 100); passed != 100 || r.memory.Len() > 2000 {
				t.Errorf("%d of 100 new keys of another limit passed, and %d counters are held", passed, r.memory.Len())
			}

			_, checks := r.ask("new", "quiet", "a")
			if detail := Refusal(checks).Detail; !checks[0].Result.Allowed || !strings.Contains(detail, "limit a ") || !strings.Contains(detail, "2000 counters") || !strings.Contains(detail, "THE_SETTING") {
				t.Errorf("the refusal is %q, and the other limit says %+v", detail, checks[0].Result)
			}
			r.wantPasses(2, 5, "new", "quiet")

			r.clock = r.clock.Add(2 * time.Minute)
			r.wantPasses(2, 5, "new", "a")
			if held := r.memory.Quota().Held("a"); held != 1 {
				t.Errorf("after the flood the limit holds %d counters", held)
			}
		})
	}
}

func TestAFloodedLimitThatAllowsLeavesTheVerdictToTheOthers(t *testing.T) {
	configs := fallbacks()
	budget := perMinute(1)
	budget.Budget = true
	configs["budget"] = budget
	r := newRig(t, configs, Options{MaxKeys: 600, MaxKeysSetting: "THE_SETTING"})
	r.flood("allow", 1000)
	r.wantPasses(10, 12, "new", "allow", "local")
	r.wantCounts("local", wire.LimitCounts{Allowed: 10, Denied: 2})

	r.flood("budget", 1000)
	if _, err := r.Spend(t.Context(), []Check{{Limit: "budget", Key: "new", Cost: 1}}); !errors.Is(err, queue.ErrUnavailable) || !strings.Contains(err.Error(), "THE_SETTING") {
		t.Errorf("a queue's spend: %v", err)
	}

	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(r.MemoryMetrics())
	families, err := registry.Gather()
	got := map[string]float64{}
	for _, family := range families {
		m := family.GetMetric()[0] // that of the limit allow, which sorts first
		got[strings.TrimPrefix(family.GetName(), "sluice_limit_memory_")] = m.GetGauge().GetValue() + m.GetCounter().GetValue()
	}
	if err != nil || got["max_counters"] != 600 || got["counters"] != 25+300 || got["full_total"] != 1000-325+12 {
		t.Errorf("the metrics are %v, %v", got, err)
	}
}

// A countingStore counts the calls that reach it.
type countingStore struct {
	algorithms.Store
	calls atomic.Int64
}

func (s *countingStore) Check(ctx context.Context, checks []algorithms.Check) (bool, error) {
	s.calls.Add(1)
	return s.Store.Check(ctx, checks)
}

func TestAFloodedEventualLimitLeavesTheOthersInMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		eventual, shared := perMinute(1000), &countingStore{Store: memstore.New(memstore.Options{})}
		eventual.SyncEvery = time.Second
		r := newRig(t, map[string]Config{"a": eventual, "b": eventual, "quiet": eventual}, Options{Shared: shared, MaxKeys: 1000})
		if passed := r.flood("a", 200) + r.flood("b", 200); passed != 400 || r.synced.Len() > 100 {
			t.Errorf("%d passed, and %d counters are held", passed, r.synced.Len())
		}
		before := shared.calls.Load()
		r.wantPasses(40, 40, "new", "quiet")
		if calls := shared.calls.Load() - before; calls != 1 {
			t.Errorf("40 checks of another limit made %d calls to the shared store", calls)
		}
		time.Sleep(2 * time.Minute)
		if held := r.synced.Quota().Len(); held != 0 {
			t.Errorf("%d idle counters keep their room", held)
		}
	})
}
