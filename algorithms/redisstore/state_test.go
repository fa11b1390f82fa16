package redisstore_test

import (
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
)

// samples is version 1 of the state, at 10 a minute, after a cost of 1 at 1,800,000,000 s
// and of 3 a second later. Every later version must read it. A log's marks follow its state.
var samples = []struct {
	config     algorithms.Config
	key, state string
	marks      []string
}{
	{algorithms.Config{}, "sluice:b:api{:k}", "01 00 06651728a7c240 000003938700 000000000004 000000989680", nil},
	{
		algorithms.Config{Algorithm: algorithms.FixedWindow, MinGap: time.Second},
		"sluice:f:api{:k}", "01 01 06651728a7c240 000003938700 06651728b70480 000000000004 000000000000", nil,
	},
	{algorithms.Config{Algorithm: algorithms.SlidingCounter, Slices: 60}, "sluice:c:api{:k}", "01 00 06651728a7c240 000003938700 3c 01 03 01", nil},
	{
		algorithms.Config{Algorithm: algorithms.SlidingLog},
		"sluice:l:api{:k}", "01 00 06651728a7c240 000003938700 000000000004", []string{"1800000000000000", "1800000001000000 3"},
	},
}

func TestStoredSamples(t *testing.T) {
	t.Parallel()
	server, ctx := redistest.Start(t), t.Context()
	var now time.Time
	s, redis := open(t, server.URL(), redisstore.Options{Now: func() time.Time { return now }}), server.Client()
	for _, sample := range samples {
		state, err := hex.DecodeString(strings.ReplaceAll(sample.state, " ", ""))
		if err != nil {
			t.Fatal(err)
		}
		want, c := append([]string{string(state)}, sample.marks...), check(t, sample.config, "10/min", "k")
		now = time.Unix(1_800_000_000, 0)
		spend(t, s, c, 9)
		now, c.Cost = now.Add(time.Second), 3
		spend(t, s, c, 6)
		got := redis.LRange(ctx, sample.key, 0, -1).Val()
		if sample.marks == nil {
			got = []string{redis.Get(ctx, sample.key).Val()}
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s holds %x, want %x", sample.key, got, want)
		}

		put := func(state string) {
			if redis.Del(ctx, sample.key); sample.marks == nil {
				redis.Set(ctx, sample.key, state, 0)
			} else {
				redis.RPush(ctx, sample.key, append([]string{state}, sample.marks...))
			}
		}
		now = now.Add(time.Second)
		for _, foreign := range []string{"\x02" + want[0][1:], want[0][:16], "text"} {
			put(foreign)
			if _, err := ask(t, s, c); !errors.Is(err, algorithms.ErrUnavailable) || !strings.Contains(err.Error(), "later version") {
				t.Errorf("%s holding %x: %v", sample.key, foreign, err)
			}
		}
		put(want[0])
		spend(t, s, c, 3)
	}
}

func TestEveryKeyExpiresWhenItIsAsGoodAsNew(t *testing.T) {
	t.Parallel()
	server, ctx := redistest.Start(t), t.Context()
	s, redis := open(t, server.URL(), redisstore.Options{}), server.Client()
	for _, sample := range samples {
		sample.config.MinGap = 0
		checks := []algorithms.Check{check(t, sample.config, "2/365d", "k")}
		for range 3 {
			if _, err := s.Check(ctx, checks); err != nil {
				t.Fatal(err)
			}
			result := checks[0].Result
			if err := s.Refund(ctx, checks); err != nil {
				t.Fatal(err)
			}
			expiry := time.UnixMilli(redis.PExpireTime(ctx, sample.key).Val().Milliseconds())
			if late := expiry.Sub(result.At.Add(result.Reset)); late < 0 || late > patience {
				t.Errorf("%s expires %v after its reset", sample.key, late)
			}
		}
	}
	if keys := redis.Keys(ctx, "*").Val(); len(keys) != len(samples) {
		t.Errorf("Redis holds %q", keys)
	}
}

func TestDeniedAttemptsDoNotGrowALog(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := open(t, server.URL(), redisstore.Options{})
	c := check(t, algorithms.Config{Algorithm: algorithms.SlidingLog, CountDenied: true}, "5/h", "k")
	for i := range 100 {
		if result, err := ask(t, s, c); err != nil || result.Allowed != (i < 5) {
			t.Fatalf("check %d: %+v, %v", i, result, err)
		}
	}
	if marks := server.Client().LLen(t.Context(), "sluice:l:api{:k}").Val() - 1; marks != 5 {
		t.Errorf("the log holds %d marks", marks)
	}
}
