package queue

import (
	"encoding"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/units"
)

var onePerSecond = algorithms.Rate{N: 1, Period: time.Second}

func TestAnyOneRateCompletesTheDefaults(t *testing.T) {
	c := DefaultConfig()
	if got := c.Problems(); len(got) != 1 || !strings.Contains(got[0].Error(), "needs a rate") {
		t.Errorf("the defaults have the problems %v", got)
	}
	for i := range 4 {
		c := DefaultConfig()
		c.PerKey = new(PerKey)
		*[]*algorithms.Rate{&c.Rate, &c.CostRate, &c.PerKey.Rate, &c.PerKey.CostRate}[i] = onePerSecond
		if got := c.Problems(); got != nil {
			t.Errorf("with rate %d there are the problems %v", i, got)
		}
	}
}

func TestEveryImpossibleValueIsNamedAtOnce(t *testing.T) {
	long, closed := strings.Repeat("k", maxKeyBytes+1), algorithms.Rate{Period: time.Second}
	c := Config{
		Rate: closed, CostRate: algorithms.Rate{N: 1}, MaxCost: maxCost + 1, Capacity: maxCount + 1, ParkCapacity: -1,
		MaxBody: maxMaxBody + 1, Lease: time.Microsecond, TTL: units.MaxDuration + 1,
		Retry: Retry{Backoff: time.Minute, MaxBackoff: time.Second},
		Keep:  Keep{Finished: -1, FinishedCount: -1, Dead: -1, Idempotency: -1, IdempotencyCount: -1},
		PerKey: &PerKey{
			KeyLimits: KeyLimits{Rate: closed, CostRate: closed, Burst: -1, Capacity: -1, ParkCapacity: new(-1), MaxInFlight: -1, Weight: -1},
			Overrides: map[string]KeyLimits{"acme": {Weight: math.NaN()}, "fine": {ParkCapacity: new(0)}, long: {}},
		},
	}
	want := strings.Fields(`rate cost_rate burst max_cost capacity park_capacity max_in_flight max_bytes max_body lease ttl
		retry.attempts retry.max_backoff keep.finished keep.finished_count keep.dead keep.idempotency keep.idempotency_count
		per_key.rate per_key.cost_rate per_key.burst per_key.capacity per_key.park_capacity per_key.max_in_flight per_key.weight
		per_key.overrides.acme.weight per_key.overrides.` + long)
	var got []string
	for _, problem := range c.Problems() {
		field, _, _ := strings.Cut(problem.Error(), ": ")
		got = append(got, field)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("got problems with\n%v, want\n%v", got, want)
	}
}

func TestRequestsAreValidated(t *testing.T) {
	text := func(n int) string { return strings.Repeat("x", n) }
	meta := func(entries map[string]string) *Submission { return &Submission{Payload: Payload{Meta: entries}} }
	crowded := make(map[string]string)
	for i := range maxMetaEntries + 1 {
		crowded[fmt.Sprint(i)] = ""
	}
	for i, c := range []struct {
		request interface{ Validate() error }
		saying  string // empty if it is valid
	}{
		{&Submission{}, ""},
		{&Submission{Key: text(256), Cost: maxCost, Priority: Low, Delay: units.MaxDuration, IdempotencyKey: text(256)}, ""},
		{&Submission{Key: "a\n\x00*.> ключ"}, ""},
		{&Submission{Key: text(257)}, "257 bytes"},
		{&Submission{Key: "\xff"}, "UTF-8"},
		{&Submission{Cost: -1}, "cost"},
		{&Submission{Cost: maxCost + 1}, "cost"},
		{&Submission{Priority: High + 1}, "priority"},
		{&Submission{Delay: -1}, "delay"},
		{&Submission{TTL: units.MaxDuration + 1}, "ttl"},
		{&Submission{IdempotencyKey: text(257)}, "idempotency key"},
		{&Submission{Payload: Payload{ContentType: "a\r\nb: c"}}, "content type"},
		{&Submission{Payload: Payload{Traceparent: "\xff"}}, "traceparent"},
		{meta(map[string]string{"a-1_b.c": "\t" + text(maxMetaBytes-8)}), ""},
		{meta(map[string]string{"a": text(maxMetaBytes)}), "8KiB"},
		{meta(map[string]string{"a B c": ""}), "meta name"},
		{meta(map[string]string{"": ""}), "meta name"},
		{meta(map[string]string{"a": "\n"}), "meta value a"},
		{meta(crowded), "33 meta entries"},
		{&Settlement{Lease: "l", Outcome: OutcomeExtend, After: time.Hour}, ""},
		{&Settlement{Outcome: OutcomeDone}, "lease"},
		{&Settlement{Lease: "l"}, "outcome"},
		{&Settlement{Lease: "l", Outcome: OutcomeExtend + 1}, "outcome"},
		{&Settlement{Lease: "l", Outcome: OutcomeRetry, After: -1}, "after"},
		{Target{}, ""},
		{Target{Key: new("")}, ""},
		{Target{Key: new(text(257))}, "257 bytes"},
		{Override{Rate: onePerSecond, Weight: minWeight}, ""},
		{Override{Rate: algorithms.Rate{Period: time.Second}}, "pause"},
		{Override{Weight: math.Inf(1)}, "weight"},
	} {
		err := c.request.Validate()
		if c.saying == "" && err != nil || c.saying != "" && (!errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), c.saying)) {
			t.Errorf("case %d: got the error %v, want %q", i, err, c.saying)
		}
	}
}

func checkNames[T interface {
	~uint8 | ~int8
	encoding.TextMarshaler
}](t *testing.T, first T, names string, parse func(*T, []byte) error) {
	t.Helper()
	var got T
	for i, name := range strings.Fields(names) {
		text, _ := (first + T(i)).MarshalText()
		if err := parse(&got, []byte(strings.ToUpper(name))); err != nil || got != first+T(i) || string(text) != name {
			t.Errorf("%s reads as %v with the error %v, and is written as %s", name, got, err, text)
		}
	}
	last := got
	if err := parse(&got, []byte("soon")); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), strings.ReplaceAll(names, " ", ", ")) {
		t.Errorf("an unknown name got the error %v", err)
	}
	if got != last {
		t.Errorf("an unknown name turned %v into %v", last, got)
	}
}

func TestNames(t *testing.T) {
	checkNames(t, State(1), "queued parked scheduled active done dead expired cancelled", (*State).UnmarshalText)
	checkNames(t, Priority(-1), "low normal high", (*Priority).UnmarshalText)
	checkNames(t, OutcomeDone, "done retry fail throttled release extend", (*Outcome).UnmarshalText)
}

func TestErrorsMatchByCode(t *testing.T) {
	detailed := ErrUnavailable.Withf("%d down", 2)
	if err := fmt.Errorf("submit: %w", detailed); !errors.Is(err, ErrUnavailable) || errors.Is(err, ErrQueueFull) {
		t.Errorf("%v matches the wrong errors", err)
	}
	if detailed.Error() != "unavailable: 2 down" || detailed.RetryAfter != time.Second || ErrUnavailable.Detail != "" {
		t.Errorf("got %+v from %+v", detailed, ErrUnavailable)
	}
}
