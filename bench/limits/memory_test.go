package limits

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/sethvargo/go-limiter/memorystore"
	"golang.org/x/time/rate"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/memstore"
)

const (
	memoryKeys = 1_000_000
	// A bucket of this size that gains a token an hour is never empty, and never idle.
	memoryBurst = 100_000
)

func inMemory(b *testing.B) contender {
	store := memstore.New(memstore.Options{})
	b.Cleanup(func() { store.Close() })
	return sluice(store, newLimit(b, algorithms.Config{Burst: memoryBurst}, 1, time.Hour))
}

// timeRate is x/time/rate behind a locked map, as its users keep one limiter for each key.
func timeRate() contender {
	var mu sync.RWMutex
	limiters := map[string]*rate.Limiter{}
	check := func(key string) (bool, error) {
		mu.RLock()
		limiter := limiters[key]
		mu.RUnlock()
		if limiter == nil {
			mu.Lock()
			if limiter = limiters[key]; limiter == nil {
				limiter = rate.NewLimiter(rate.Every(time.Hour), memoryBurst)
				limiters[key] = limiter
			}
			mu.Unlock()
		}
		return limiter.Allow(), nil
	}
	return contender{"x/time/rate", func() func(string) (bool, error) { return check }}
}

func goLimiter(b *testing.B) contender {
	store, err := memorystore.New(&memorystore.Config{Tokens: memoryBurst, Interval: time.Hour})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { store.Close(context.Background()) })
	check := func(key string) (bool, error) {
		_, _, _, allowed, err := store.Take(context.Background(), key)
		return allowed, err
	}
	return contender{"go-limiter", func() func(string) (bool, error) { return check }}
}

func BenchmarkMemory(b *testing.B) {
	keys, contenders := userKeys(memoryKeys), []contender{inMemory(b), timeRate(), goLimiter(b)}
	// A server's map holds a copy of a key, and not the bytes of the request at hand.
	for _, c := range contenders {
		c.visit(b, userKeys(memoryKeys))
	}
	runtime.GC()
	for _, callers := range []int{1, 64} {
		b.Run(fmt.Sprint("callers=", callers), func(b *testing.B) { race(b, callers, keys, contenders...) })
	}
}

// BenchmarkMemorySize reports the heap that a bucket takes, beside its key's own
// bytes, and how fast one caller fills each store.
func BenchmarkMemorySize(b *testing.B) {
	keys, contenders := userKeys(memoryKeys), []contender{inMemory(b), timeRate(), goLimiter(b)}
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	for _, c := range contenders {
		before, began := heap(), time.Now()
		c.visit(b, keys)
		b.ReportMetric(memoryKeys/time.Since(began).Seconds(), c.name+"-new-keys/s")
		b.ReportMetric((heap()-before)/memoryKeys, c.name+"-B/key")
	}
	b.ReportMetric(testing.AllocsPerRun(1, func() { contenders[0].visit(b, keys) })/memoryKeys, "sluice-allocs/check")
	b.ReportMetric(0, "ns/op")
}
