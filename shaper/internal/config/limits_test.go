package config

import (
	"reflect"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

func TestEveryFieldOfALimit(t *testing.T) {
	file, err := parse("f", []byte(`
queues:
  q: {rate: 1/s, limits: [bucket, window]}
limits:
  bucket:
    overrides:
      acme: {rate: "${RATE}"}
      007: Unlimited
      other: {algorithm: fixed_window, mode: enforce}
    rate: 100/min
    burst: 5
    refill: interval
    min_gap: 2s
    soft: 2.5 %
    elastic: {pool: window, up_to: 300%}
    unit: requests
    mode: shadow
    on_store_error: DENY
  window: {algorithm: sliding_counter, rate: 0/h, slices: 60, count_denied: true}
  far: {rate: 3/s, burst: 3, consistency: eventual, overrides: {acme: {rate: 9/s}}}
  farther: {rate: 3/s, consistency: eventual, sync_every: 2s}
`), testEnv)
	if err != nil {
		t.Fatal(err)
	}
	bucket := algorithms.Config{
		Rate: per(100, time.Minute), Burst: 5, Refill: algorithms.RefillInterval, MinGap: 2 * time.Second, Soft: 2.5, ElasticUpTo: 300, Shadow: true,
	}
	acme, other := bucket, bucket
	acme.Rate = per(7, time.Second)
	other.Algorithm, other.Burst, other.Refill, other.Shadow = algorithms.FixedWindow, 0, "", false
	want := map[string]limiter.Config{
		"bucket": {Config: bucket, Pool: "window", PerRequest: true, OnStoreError: limiter.Deny, Overrides: map[string]limiter.Override{
			"acme": {Config: acme}, "007": {Unlimited: true}, "other": {Config: other},
		}},
		"window": {Config: algorithms.Config{Algorithm: algorithms.SlidingCounter, Rate: per(0, time.Hour), Slices: 60, CountDenied: true}},
		"far": {
			Config: algorithms.Config{Rate: per(3, time.Second), Burst: 3}, SyncEvery: 100 * time.Millisecond,
			Overrides: map[string]limiter.Override{"acme": {Config: algorithms.Config{Rate: per(9, time.Second)}}},
		},
		"farther": {Config: algorithms.Config{Rate: per(3, time.Second)}, SyncEvery: 2 * time.Second},
	}
	if !reflect.DeepEqual(file.Limits, want) || !reflect.DeepEqual(file.Doors["q"], []string{"bucket", "window"}) {
		t.Errorf("got  %+v with %v\nwant %+v", file.Limits, file.Doors, want)
	}
}

func TestFaultyLimits(t *testing.T) {
	limit := func(fields, want string) refusal {
		return refusal{fields, "limits:\n  pool: {rate: 1/s}\n  l: {" + fields + "}", "f:3: limits.l." + want}
	}
	door := func(list, want string) refusal {
		return refusal{list, inQueue("rate: 1/s", "limits: "+list) + "limits: {api: {rate: 1/s}}", "f:4: queues.q.limits" + want}
	}
	testRefusals(t, []refusal{
		limit("", "rate: a limit needs a rate, such as 100/min"),
		limit("rat: 1/s, overrides: {a: {burst: 2}}", "rat: unknown field: did you mean rate?"),
		limit("rate: 1/s, slices: 2, algorithm: gcra",
			`algorithm: must be token_bucket, leaky_bucket, fixed_window, sliding_log or sliding_counter, not "gcra"`),
		limit("rate: 1/s, slices: 2, overrides: {a: {rate: 2/s}}", "slices: is for sliding_counter only"),
		limit("rate: 1/s, burst: 0", "burst: must be above zero: leave it out for the number in the rate"),
		limit("rate: 1/s, soft: 0.1", `soft: "0.1" is not a percentage: write a number and %, such as 10%`),
		limit("rate: 1/s, elastic: {pool: pol, up_to: 200%}", "elastic.pool: there is no limit named pol: did you mean pool?"),
		limit("rate: 1/s, elastic: {pool: l, up_to: 200%}", "elastic.pool: must be another limit than this one"),
		limit("rate: 1/s, elastic: {pool: pool}", "elastic.up_to: is missing: say how far the limit may stretch, such as 300%"),
		limit("rate: 1/s, elastic: {up_to: 200%}", "elastic.pool: is missing: name the limit that has room to lend"),
		limit("rate: 1/s, elastic: {}", "elastic: is empty: write it like {pool: everyone, up_to: 300%}, or remove it"),
		limit("rate: 1/s, sync_every: 1s", "sync_every: is for consistency: eventual only"),
		limit("rate: 1/s, consistency: eventual, sync_every: 1ms", "sync_every: must be from 10ms to 1m, not 1ms"),
		limit("rate: 1/s, consistency: eventual, min_gap: 1s",
			"min_gap: needs consistency: strict, because it depends on what other nodes did a moment ago"),
		limit("rate: 1/s, overrides: {a: 5/s}", `overrides.a: must be unlimited, or a section such as {rate: 1000/min}, not "5/s"`),
		limit("rate: 1/s, overrides: {a: {count_denied: true}}", "overrides.a.count_denied: is for fixed_window, sliding_log and sliding_counter only"),
		door("api", `: must be a list of limits, such as [api], not "api"`),
		door("[api, api]", ".1: api is already in the list: keep one of the two"),
		door("[login]", ".0: there is no limit named login: define it under limits"),
	})
}
