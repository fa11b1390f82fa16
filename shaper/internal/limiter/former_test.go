package limiter

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
)

// upperCase is a mask that shows which form of a key is stored.
type upperCase struct{}

func (upperCase) Apply(key string) string { return strings.ToUpper(key) }

func daily(mask Mask) map[string]Config {
	strict := Config{Config: per(5, 24*time.Hour), Mask: mask}
	eventual, budget := strict, strict
	eventual.SyncEvery, budget.Budget = time.Minute, true
	return map[string]Config{"strict": strict, "eventual": eventual, "budget": budget}
}

func rigOn(t *testing.T, url string, configs map[string]Config) *rig {
	t.Helper()
	store, err := redisstore.Open(url, redisstore.Options{Timeout: 30 * time.Second})
	if err != nil {
		t.Fatal(err)
	}
	return newRig(t, configs, Options{Shared: store})
}

func TestCountersUnderPlainKeysCarryOver(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) (string, []*redistest.Server){
		"one server": func(t *testing.T) (string, []*redistest.Server) {
			server := redistest.Start(t)
			return server.URL(), []*redistest.Server{server}
		},
		"cluster": func(t *testing.T) (string, []*redistest.Server) {
			cluster := redistest.StartCluster(t)
			return cluster.URL(), cluster.Nodes
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url, servers := start(t)
			old, r := rigOn(t, url, daily(nil)), rigOn(t, url, daily(upperCase{}))
			for _, key := range []string{"key-live", "key-queued", "key-reset"} {
				old.wantPasses(3, 3, key, "strict", "eventual", "budget")
			}
			for _, limit := range []string{"strict", "eventual", "budget"} {
				var passed atomic.Int64
				var callers sync.WaitGroup
				for range 30 {
					callers.Go(func() {
						if allowed, _ := r.Check(t.Context(), []Check{{Limit: limit, Key: "key-live", Cost: 1}}); allowed {
							passed.Add(1)
						}
					})
				}
				callers.Wait()
				if got := passed.Load(); got != 2 && (limit != "eventual" || got != 3) { // one allowance over
					t.Errorf("%s: %d of 30 checks at once passed, want 2", limit, got)
				}
				if err := r.Reset(t.Context(), limit, "key-reset"); err != nil {
					t.Fatal(err)
				}
			}
			r.wantPasses(5, 9, "key-reset", "strict", "eventual", "budget")
			charges := []Charge{{Key: "key-queued"}}
			for limit := range daily(nil) {
				charges[0].Checks = append(charges[0].Checks, Check{Limit: limit, Key: "key-queued", Cost: 3})
			}
			r.SpendBatch(t.Context(), charges)
			if c := charges[0]; c.Allowed || c.Err != nil || c.Checks[0].Result.Remaining != 2 {
				t.Errorf("a queue got %+v", c)
			}
			for _, server := range servers {
				if left := server.Client().Keys(t.Context(), "*key-*").Val(); len(left) > 0 {
					t.Errorf("Redis still holds %v", left)
				}
			}

			// A node that is not upgraded yet counts apart, until the key is looked up again.
			r.wantPasses(1, 1, "key-rolling", "strict")
			old.wantPasses(2, 2, "key-rolling", "strict")
			r.clock = r.clock.Add(2 * lookAgainAfter)
			r.wantPasses(2, 9, "key-rolling", "strict")
		})
	}
}

func TestAFormerKeyIsSeldomLookedUp(t *testing.T) {
	t.Parallel()
	relay := redistest.StartRelay(t, redistest.Start(t), 0)
	r := rigOn(t, relay.URL(), daily(upperCase{}))
	r.ask("", "strict") // connects, and loads the script
	wantTrips := func(want int, key string) {
		t.Helper()
		before := relay.Trips()
		r.wantPasses(5, 10, key, "strict")
		if got := relay.Trips() - before; got != want {
			t.Errorf("10 checks of %s took %d round trips, want %d", key, got, want)
		}
	}
	wantTrips(11, "first")
	r.clock = r.clock.Add(2*24*time.Hour + upgradeTime)
	wantTrips(10, "late")
}

func TestAReloadThatChangesTheMaskRefillsNothing(t *testing.T) {
	t.Parallel()
	for _, r := range []*rig{newRig(t, daily(nil), Options{}), rigOn(t, redistest.Start(t).URL(), daily(nil))} {
		for _, mask := range []Mask{upperCase{}, upperCase{}, nil, upperCase{}} {
			r.wantPasses(1, 1, "key", "strict", "budget")
			if err := r.Configure(daily(mask)); err != nil {
				t.Fatal(err)
			}
		}
		r.wantPasses(1, 9, "key", "strict", "budget")
	}
}
