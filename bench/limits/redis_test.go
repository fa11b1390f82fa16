package limits

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/go-redis/redis_rate/v10"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
)

const redisKeys = 10_000

var windows = []struct {
	name   string
	config algorithms.Config
}{
	{"fixed_window", algorithms.Config{Algorithm: algorithms.FixedWindow}},
	{"sliding_log", algorithms.Config{Algorithm: algorithms.SlidingLog}},
	{"sliding_counter", algorithms.Config{Algorithm: algorithms.SlidingCounter}},
	{"slices=60", algorithms.Config{Algorithm: algorithms.SlidingCounter, Slices: 60}},
}

func openRedis(b *testing.B, server *redistest.Server, now func() time.Time) *redisstore.Store {
	store, err := redisstore.Open(server.URL(), redisstore.Options{Timeout: 10 * time.Second, Now: now})
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { store.Close() })
	return store
}

func BenchmarkRedis(b *testing.B) {
	const n, period = 10_000, 24 * time.Hour
	server, keys := redistest.Start(b), userKeys(redisKeys)
	store, limiter := openRedis(b, server, nil), redis_rate.NewLimiter(server.Client())
	peer := contender{"redis_rate", func() func(string) (bool, error) {
		return func(key string) (bool, error) {
			result, err := limiter.Allow(context.Background(), key, redis_rate.Limit{Rate: n, Burst: n, Period: period})
			return err == nil && result.Allowed == 1, err
		}
	}}
	for _, callers := range []int{1, 64} {
		b.Run(fmt.Sprint("token_bucket/callers=", callers), func(b *testing.B) {
			race(b, callers, keys, sluice(store, newLimit(b, algorithms.Config{}, n, period)), peer)
		})
	}
	for _, w := range windows[:3] {
		b.Run(w.name+"/callers=64", func(b *testing.B) { race(b, 64, keys, sluice(store, newLimit(b, w.config, n, period)), peer) })
	}
}

// BenchmarkRedisSize reports MEMORY USAGE of a key that has made 500 requests, evenly, in an hour.
func BenchmarkRedisSize(b *testing.B) {
	server, now := redistest.Start(b), time.Unix(1_800_000_000, 0)
	store := openRedis(b, server, func() time.Time { return now })
	measure := func(name string, c algorithms.Config) {
		client := sluice(store, newLimit(b, c, 500, time.Hour))
		for range 500 {
			client.visit(b, userKeys(1))
			now = now.Add(time.Hour / 500)
		}
		redis := server.Client()
		size, err := redis.MemoryUsage(b.Context(), redis.RandomKey(b.Context()).Val(), 0).Result()
		if err != nil {
			b.Fatal(err)
		}
		b.ReportMetric(float64(size), name+"-B/key")
		redis.FlushAll(b.Context())
	}
	measure("token_bucket", algorithms.Config{})
	measure("leaky_bucket", algorithms.Config{Algorithm: algorithms.LeakyBucket})
	for _, w := range windows {
		measure(w.name, w.config)
	}
	b.ReportMetric(0, "ns/op")
}
