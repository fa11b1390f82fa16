package redisstore_test

import (
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/limitstore"
	"github.com/sluice/sluice/internal/redistest"
)

// Spends go to the keys old and new, or only to old, and all of them to the key whole as well.
// After the move, new must answer as whole does for as long as anything is in use.
func TestAMovedCounterGoesOnAsOne(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(testing.TB, ...redistest.Option) *redistest.Server{
		"one server": redistest.Start, "shards": redistest.StartOneNodeCluster,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := start(t)
			server.SetUser(redistest.DocumentedACL(t, limitsPage)...)
			now, random := time.Unix(2e9, 0), rand.New(rand.NewPCG(1, 1))
			s := open(t, redistest.AsUser(server.URL()), redisstore.Options{Now: func() time.Time { return now }})
			for n, c := range []algorithms.Config{
				{}, {Algorithm: algorithms.LeakyBucket}, {Refill: algorithms.RefillInterval}, {MinGap: 9 * time.Minute},
				{Algorithm: algorithms.FixedWindow}, {Algorithm: algorithms.SlidingLog}, {Algorithm: algorithms.SlidingCounter, Slices: 6},
			} {
				for _, keys := range [][]string{{"old"}, {"old", "new"}} {
					at := func(key string, cost int64) algorithms.Result {
						check := check(t, c, "1000/h", key)
						check.Name, check.Cost = fmt.Sprint(n, "-", len(keys)), cost
						result, err := ask(t, s, check)
						if err != nil {
							t.Fatal(err)
						}
						return result
					}
					// Two buckets refill at twice the rate of one, so their spends are at one instant.
					spread := len(keys) == 1 || n > 3
					for i := range 30 {
						if spread {
							now = now.Add(time.Duration(random.IntN(3)) * 100001 * time.Millisecond)
						}
						if cost := 1 + random.Int64N(2)*40; at("whole", cost).Allowed {
							at(keys[i%len(keys)], cost)
						}
					}
					move := limitstore.Move{Name: fmt.Sprint(n, "-", len(keys)), Limit: check(t, c, "1000/h", "").Limit, From: "old", To: "new"}
					for range 2 {
						if err := s.Move(t.Context(), []limitstore.Move{move}); err != nil {
							t.Fatal(err)
						}
					}
					first := at("whole", 0)
					stored := server.Client().Keys(t.Context(), "sluice:?:"+move.Name+"{:new}").Val()
					if first.Remaining == 1000 && first.RetryAfter == 0 || len(stored) != 1 || len(server.Client().Keys(t.Context(), "*{:old}").Val()) != 0 {
						t.Fatalf("%+v: nothing is in use in %+v, or Redis holds %v", c, first, server.Client().Keys(t.Context(), "*").Val())
					}
					want := time.Hour + max(first.Reset, first.RetryAfter) // under a clock of its own, a key lives an hour longer
					if life := server.Client().PTTL(t.Context(), stored[0]).Val(); life > want || life < want-patience {
						t.Errorf("%+v: the key lives %v, want %v", c, life, want)
					}
					for range 20 {
						if got, want := at("new", 7), at("whole", 7); got != want {
							t.Fatalf("%+v from %v:\ngot  %+v\nwant %+v", c, keys, got, want)
						}
						now = now.Add(4 * time.Minute)
					}
				}
			}
			if denied := server.Denied(); denied != nil {
				t.Errorf("the ACL refused %v", denied)
			}
		})
	}
}

func TestACounterStaysWhileItsNewShardIsDown(t *testing.T) {
	t.Parallel()
	proxy := redistest.StartProxy(t, "CROSSSLOT")
	s, old := open(t, proxy.URL(), redisstore.Options{}), bucket(t, "old")
	spend(t, s, old, 39)
	for _, shard := range proxy.Shards {
		if shard.Client().DBSize(t.Context()).Val() == 0 {
			shard.Stop()
		}
	}
	to := "new"
	for i := 0; ; i++ {
		if _, err := ask(t, s, bucket(t, to)); err != nil {
			break
		}
		to = fmt.Sprint("new", i)
	}
	if err := s.Move(t.Context(), []limitstore.Move{{Name: old.Name, Limit: old.Limit, From: "old", To: to}}); err == nil {
		t.Error("the move did not fail")
	}
	spend(t, s, old, 38)
}
