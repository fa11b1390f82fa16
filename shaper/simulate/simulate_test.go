package simulate

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/forecast"
	"github.com/sluice/sluice/internal/trace"
)

// start is the beginning of an hour.
const start = int64(1_800_000_000 * time.Second)

func open(t *testing.T, config string, setup forecast.Setup) (forecast.Subject, error) {
	t.Helper()
	setup.Config = filepath.Join(t.TempDir(), "sluice.yaml")
	if err := os.WriteFile(setup.Config, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	return Open(setup)
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// burst has n requests at one instant, for the keys in turn.
func burst(n int, keys ...string) *trace.Trace {
	tr := &trace.Trace{Keys: keys}
	for i := range n {
		tr.Requests = append(tr.Requests, trace.Request{At: start, Cost: 1, Key: int32(i % len(keys))})
	}
	return tr
}

func TestQueues(t *testing.T) {
	const limits = "limits: {four: {rate: 4/min}, slow: {rate: 1/s}, line: {algorithm: leaky_bucket, rate: 1/s, burst: 5}, shut: {rate: 0/s}}\n"
	for fields, want := range map[string]string{
		"rate: 1/s":                                                    "10 released, 0 parked, 0 refused, 0 expired, 0 stranded, worst 9s, depth 9",
		"rate: 1/s, burst: 4":                                          "10 released, 0 parked, 0 refused, 0 expired, 0 stranded, worst 6s, depth 6",
		"rate: 1/s, capacity: 3":                                       "4 released, 0 parked, 6 refused, 0 expired, 0 stranded, worst 3s, depth 3",
		"rate: 1/s, capacity: 3, overflow: park":                       "10 released, 6 parked, 0 refused, 0 expired, 0 stranded, worst 9s, depth 9",
		"rate: 1/s, ttl: 2500ms":                                       "3 released, 0 parked, 0 refused, 7 expired, 0 stranded, worst 2s, depth 9",
		"per_key: {rate: 1/s}":                                         "10 released, 0 parked, 0 refused, 0 expired, 0 stranded, worst 4s, depth 8",
		"rate: 1/s, limits: [four]":                                    "8 released, 0 parked, 2 refused, 0 expired, 0 stranded, worst 7s, depth 7",
		"rate: 9/s, burst: 9, limits: [line]":                          "10 released, 0 parked, 0 refused, 0 expired, 0 stranded, worst 4s, depth 8",
		"rate: 99/s, budgets: [{limit: slow}]":                         "10 released, 0 parked, 0 refused, 0 expired, 0 stranded, worst 9s, depth 9",
		"rate: 99/s, budgets: [{limit: shut}]":                         "0 released, 0 parked, 0 refused, 0 expired, 10 stranded, worst 0s, depth 10",
		"rate: 9/s, burst: 9, budgets: [{limit: slow, per_key: true}]": "10 released, 0 parked, 0 refused, 0 expired, 0 stranded, worst 4s, depth 8",
	} {
		s := must(open(t, limits+"queues: {q: {"+fields+"}}", forecast.Setup{Queue: "q"}))
		r := must(s.Run(t.Context(), burst(10, "a", "b")))
		if got := fmt.Sprintf("%d released, %d parked, %d refused, %d expired, %d stranded, worst %s, depth %d",
			r.Released, r.Parked, r.Refused, r.Expired, r.Stranded, r.Wait.Worst, r.PeakDepth); got != want {
			t.Errorf("%s:\n got %s\nwant %s", fields, got, want)
		}
	}
}

func TestConsumersThatOutlastTheLease(t *testing.T) {
	s := must(open(t, "queues: {q: {rate: 100/s, burst: 10}}", forecast.Setup{Queue: "q", Consumers: 2, Service: time.Minute}))
	if r := must(s.Run(t.Context(), burst(10, ""))); r.Released != 10 || r.Wait.P50.String() != "2m" || r.Wait.Worst.String() != "4m" {
		t.Error(r.Text())
	}
}

func randomTrace(seed uint64) *trace.Trace {
	random, tr, at := rand.New(rand.NewPCG(seed, 1)), &trace.Trace{Keys: []string{"a", "b", "c"}}, start
	for range 1000 {
		at += int64(random.ExpFloat64() * float64(time.Second))
		tr.Requests = append(tr.Requests, trace.Request{At: at, Cost: 1 + random.Int64N(3), Key: random.Int32N(3)})
	}
	return tr
}

func TestWaitsAreThoseOfALineServedAtTheRate(t *testing.T) {
	tr := randomTrace(1)
	var waits []int64
	free := start
	for _, r := range tr.Requests {
		waits, free = append(waits, max(0, free-r.At)), max(free, r.At)+int64(time.Second)
	}
	slices.Sort(waits)
	for i := range tr.Requests {
		tr.Requests[i].Key = 0
	}
	r := must(must(open(t, "queues: {q: {rate: 1/s}}", forecast.Setup{Queue: "q"})).Run(t.Context(), tr))
	for rank, got := range map[int]forecast.Span{500: r.Wait.P50, 990: r.Wait.P99, 1000: r.Wait.Worst} {
		// A pace makes up for 5 ms.
		if want := time.Duration(waits[rank-1]); (time.Duration(got) - want).Abs() > 5*time.Millisecond {
			t.Errorf("wait %d of 1000 is %s, want %s", rank, got, want)
		}
	}
}

func TestEveryJobEndsUnderAnyMixOfRules(t *testing.T) {
	rules := []string{
		"burst: 5", "cost_rate: 2/s", "capacity: 4", "overflow: park", "max_in_flight: 2", "ttl: 20s", "limits: [line]",
		"per_key: {rate: 1/3s, ordered: true}", "budgets: [{limit: window}, {limit: line, per_key: true}]",
	}
	random := rand.New(rand.NewPCG(2, 2))
	for seed := range uint64(40) {
		fields := strings.Join(slices.DeleteFunc(slices.Clone(rules), func(string) bool { return random.IntN(2) == 0 }), ", ")
		config := "limits: {line: {algorithm: leaky_bucket, rate: 1/s, burst: 5}, window: {algorithm: sliding_log, rate: 20/10s}}\nqueues: {q: {rate: 1/s, " + fields + "}}"
		s := must(open(t, config, forecast.Setup{Queue: "q", Consumers: random.IntN(3), Service: time.Duration(random.IntN(3)) * time.Second}))
		if r := must(s.Run(t.Context(), randomTrace(seed))); r.Stranded != 0 || r.Released == 0 {
			t.Errorf("%s\n%s", fields, r.Text())
		}
	}
}

func TestCompareShowsTheEdgeOfAFixedWindow(t *testing.T) {
	tr := burst(20, "")
	for i := range tr.Requests {
		tr.Requests[i].At += int64(time.Duration(59+i/10) * time.Second)
	}
	var got []string
	for _, r := range must(must(open(t, "limits: {l: {rate: 10/min, mode: shadow}}", forecast.Setup{Limit: "l"})).Compare(t.Context(), tr)).Algorithms {
		got = append(got, fmt.Sprint(r.Algorithm, " ", r.Allowed, " ", r.PeakInPeriod, " ", r.Wait.Worst))
	}
	want := []string{"token_bucket 10 10 0s", "leaky_bucket 10 10 54s", "fixed_window 20 20 0s", "sliding_log 10 10 0s", "sliding_counter 10 10 0s"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTune(t *testing.T) {
	const config = "limits: {l: {rate: 5/min}, held: {rate: 5/min, burst: 5}}\nqueues: {q: {rate: 1/s, capacity: 500}}"
	limit, held, queue := forecast.Setup{Limit: "l"}, forecast.Setup{Limit: "held"}, forecast.Setup{Queue: "q"}
	for _, c := range []struct {
		setup             forecast.Setup
		field, goal, want string
	}{
		{limit, "rate", "refuse under 10%", " is 91/min"},
		{limit, "rate", "Refused <= 10%", " is 90/min"},
		{limit, "burst", "refuse none", " is 100"},
		{held, "rate", "refuse none", "No rate meets"},
		{queue, "rate", "worst wait under 10s", " is 10/s"},
		{queue, "burst", "median wait at most 0s", " is 50"},
		{queue, "capacity", "refuse none and p99 wait under 5m", " is 99"},
		{queue, "capacity", "refuse none and p99 wait under 30s", "with 99, the p99 wait would be 1m38s"},
	} {
		tuning := must(must(open(t, config, c.setup)).Tune(t.Context(), burst(100, ""), c.field, must(forecast.ParseGoals([]string{c.goal}))))
		if got := tuning.Verdict(); !strings.Contains(got, c.want) || tuning.Met != strings.HasPrefix(c.want, " is ") {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

func TestOnlyTheVariablesThatMatterMustBeSet(t *testing.T) {
	const config = `
limits: {sound: {rate: 1/s}, open: {rate: "${UNSET_RATE}"}}
queues:
  pushed: {rate: 1/s, limits: [sound], deliver: {http: {url: "${UNSET_URL}", secrets: ["${UNSET_SECRET}"]}}}
  gated: {rate: 1/s, budgets: [{limit: open}]}
tokens: [{name: a, secret: "${UNSET_A}", can: [submit]}, {name: b, secret: "${UNSET_B}", can: [check]}]`
	for setup, want := range map[forecast.Setup]string{
		{Queue: "pushed"}: "<nil>", {Limit: "sound"}: "<nil>",
		{Queue: "gated"}: "UNSET_RATE is not set", {Limit: "open"}: "UNSET_RATE is not set", {Queue: "pushde"}: "did you mean pushed?",
	} {
		if _, err := open(t, config, setup); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%+v: got %v, want %s", setup, err, want)
		}
	}
}
