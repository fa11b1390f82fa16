package redisstore_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/memstore"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
)

func TestLuaAgreesWithGo(t *testing.T) {
	url := redistest.Start(t).URL()
	for seed := range uint64(120) {
		compare(t, url, seed, 150)
	}
}

func TestLuaAgreesWithGoOnMiniredis(t *testing.T) {
	url := redistest.MiniURL(t)
	for seed := range uint64(6) {
		compare(t, url, seed, 15)
	}
}

func oneOf[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

// randomLimit favours small numbers, which meet their limits, and the extremes,
// whose products pass 2^53.
func randomLimit(r *rand.Rand, algorithm algorithms.Algorithm, period time.Duration) *algorithms.Limit {
	for {
		c := algorithms.Config{
			Algorithm:   algorithm,
			Rate:        algorithms.Rate{N: oneOf(r, 1, 2, 3, 7, 10, 40, 700_000, 1_000_003, r.Int64N(1e14), r.Int64N(20)), Period: period},
			Soft:        oneOf(r, 0, 0, 0, 10, 33.3),
			ElasticUpTo: oneOf(r, 0, 0, 300.0),
			MinGap:      oneOf(r, 0, 0, 0, 0, period/9),
			Shadow:      r.IntN(8) == 0,
		}
		switch algorithm {
		case algorithms.TokenBucket:
			c.Refill = oneOf(r, algorithms.RefillSmooth, algorithms.RefillSmooth, algorithms.RefillInterval)
			fallthrough
		case algorithms.LeakyBucket:
			c.Burst = oneOf(r, 0, 1, 5, 3*c.Rate.N)
		case algorithms.SlidingCounter:
			c.Slices = oneOf(r, 1, 2, 7, 60)
			fallthrough
		default:
			c.CountDenied = r.IntN(3) == 0
		}
		if limit, err := algorithms.NewLimit(c); err == nil {
			return limit
		}
	}
}

// compare makes the same random calls, edits, refunds and resets on both stores,
// under a clock that sometimes steps back.
func compare(t *testing.T, url string, seed uint64, calls int) {
	t.Helper()
	r, ctx := rand.New(rand.NewPCG(seed, 3)), t.Context()
	now := time.UnixMicro(oneOf[int64](r, 1.7e15, 5e15) + r.Int64N(1e12))
	clock := func() time.Time { return now }
	inGo := memstore.New(memstore.Options{Now: clock})
	inLua := open(t, url, redisstore.Options{Namespace: fmt.Sprint("seed", seed), Now: clock})
	defer inLua.Close()

	kinds := []algorithms.Algorithm{
		algorithms.TokenBucket, algorithms.LeakyBucket, algorithms.FixedWindow, algorithms.SlidingLog, algorithms.SlidingCounter,
	}
	period := oneOf(r, time.Millisecond, 1001*time.Microsecond, time.Second, 7*time.Minute, 365*24*time.Hour)
	own := []algorithms.Algorithm{kinds[seed%5], oneOf(r, kinds...), algorithms.TokenBucket}
	limits := make([]*algorithms.Limit, len(own))
	for i := range limits {
		limits[i] = randomLimit(r, own[i], period)
	}
	var history [][]algorithms.Check
	for call := range calls {
		now = now.Add(time.Duration(float64(period) * r.Float64() * oneOf(r, 0, 0, 0.001, 0.02, 0.1, 0.1, 0.3, 1.5, -0.05)).Truncate(time.Microsecond))
		var errGo, errLua error
		switch i, dice := r.IntN(len(limits)), r.IntN(100); {
		case dice < 4:
			limits[i] = randomLimit(r, oneOf(r, own[i], own[i], oneOf(r, kinds...)), oneOf(r, period, period, max(period/time.Millisecond/3, 1)*time.Millisecond))
		case dice < 5:
			errGo, errLua = inGo.Reset(ctx, fmt.Sprint(i), "k"), inLua.Reset(ctx, fmt.Sprint(i), "k")
		case dice < 17 && history != nil:
			spent := history[max(0, len(history)-1-r.IntN(4))]
			errLua = inLua.Refund(ctx, slices.Clone(spent))
			errGo = inGo.Refund(ctx, spent)
		default:
			want := randomChecks(r, limits)
			got := slices.Clone(want)
			var allowedGo, allowedLua bool
			allowedGo, errGo = inGo.Check(ctx, want)
			allowedLua, errLua = inLua.Check(ctx, got)
			if allowedGo != allowedLua || !slices.Equal(got, want) {
				t.Fatalf("seed %d, call %d under %+v:\nGo  %v %+v %v\nLua %v %+v %v", seed, call, *want[0].Limit, allowedGo, want, errGo, allowedLua, got, errLua)
			}
			history = append(history, want)
		}
		if fmt.Sprint(errGo) != fmt.Sprint(errLua) {
			t.Fatalf("seed %d, call %d: Go says %v, and Lua %v", seed, call, errGo, errLua)
		}
	}
}

func randomChecks(r *rand.Rand, limits []*algorithms.Limit) []algorithms.Check {
	checks := make([]algorithms.Check, oneOf(r, 1, 1, 1, 2, 3))
	for i := range checks {
		which, pool := r.IntN(len(limits)), r.IntN(len(limits))
		size := limits[which].Size()
		checks[i] = algorithms.Check{
			Name: fmt.Sprint(which), Limit: limits[which], Key: "k",
			Cost: oneOf(r, 0, 1, 1, 1, 2, r.Int64N(size/3+1), r.Int64N(size+size/4+1)),
		}
		if r.IntN(2) == 0 {
			checks[i].Pool = &algorithms.Pool{Name: fmt.Sprint(pool), Limit: limits[pool], Key: "k"}
		}
	}
	return checks
}
