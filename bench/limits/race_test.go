package limits

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
)

const (
	turns    = 7
	turnTime = 250 * time.Millisecond
)

// A contender makes, for each caller, a function that checks one key. Every
// limit here is wide enough to allow it.
type contender struct {
	name   string
	caller func() func(key string) (bool, error)
}

func sluice(store algorithms.Store, limit *algorithms.Limit) contender {
	return contender{"sluice", func() func(string) (bool, error) {
		checks := []algorithms.Check{{Name: "api", Limit: limit, Cost: 1}}
		return func(key string) (bool, error) {
			checks[0].Key = key
			return store.Check(context.Background(), checks)
		}
	}}
}

func newLimit(t testing.TB, c algorithms.Config, n int64, period time.Duration) *algorithms.Limit {
	t.Helper()
	c.Rate = algorithms.Rate{N: n, Period: period}
	limit, err := algorithms.NewLimit(c)
	if err != nil {
		t.Fatal(err)
	}
	return limit
}

func userKeys(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = fmt.Sprintf("user%07d", i)
	}
	return keys
}

// arrivals returns the keys in a random order, and laid out in that order. So a
// key is in the processor's cache when it is checked, as one just read from a
// request is, and it is the store's lookup that is timed.
func arrivals(keys []string) []string {
	keys = slices.Clone(keys)
	rand.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
	return strings.Split(strings.Join(keys, " "), " ")
}

// visit checks every key once.
func (c contender) visit(b *testing.B, keys []string) {
	check := c.caller()
	for _, key := range keys {
		if allowed, err := check(key); !allowed || err != nil {
			b.Fatalf("%s: %v, %v", c.name, allowed, err)
		}
	}
}

// turn returns the checks a second of some callers, each going through the keys from a random place.
func (c contender) turn(b *testing.B, callers int, keys []string) float64 {
	var (
		over  atomic.Bool
		total atomic.Int64
		group sync.WaitGroup
	)
	began := time.Now()
	time.AfterFunc(turnTime, func() { over.Store(true) })
	for range callers {
		group.Go(func() {
			n, first := 0, rand.IntN(len(keys))
			for check := c.caller(); !over.Load(); n++ {
				if allowed, err := check(keys[(first+n)%len(keys)]); !allowed || err != nil {
					b.Errorf("%s: %v, %v", c.name, allowed, err)
					return
				}
			}
			total.Add(int64(n))
		})
	}
	group.Wait()
	return float64(total.Load()) / time.Since(began).Seconds()
}

// race reports each contender's speed, and the first's over the fastest of the rest.
func race(b *testing.B, callers int, keys []string, contenders ...contender) {
	keys = arrivals(keys)
	speeds := make([][]float64, len(contenders))
	var ratios []float64
	for turn := range turns {
		var best float64
		for i, c := range contenders {
			if speeds[i] = append(speeds[i], c.turn(b, callers, keys)); i > 0 {
				best = max(best, speeds[i][turn])
			}
		}
		ratios = append(ratios, speeds[0][turn]/best)
	}
	for i, c := range contenders {
		b.ReportMetric(median(speeds[i]), c.name+"-checks/s")
	}
	reportSpread(b, ratios, "ratio")
	b.ReportMetric(0, "ns/op")
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }

// reportSpread reports the median of the turns, and their least and most.
func reportSpread(b *testing.B, values []float64, unit string) {
	b.ReportMetric(median(values), unit)
	b.ReportMetric(slices.Min(values), unit+"-least")
	b.ReportMetric(slices.Max(values), unit+"-most")
}
