package limits

import (
	"encoding/csv"
	"flag"
	"os"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/memstore"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
)

var tracePath = flag.String("requests", "", "the `path` of AzureLLMInferenceTrace_code.csv, for the TestTrace tests")

func readTrace(t *testing.T) []time.Time {
	if *tracePath == "" {
		t.Skip("name the trace with -requests")
	}
	file, err := os.Open(*tracePath)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	rows, err := csv.NewReader(file).ReadAll()
	if err != nil || len(rows) < 2 {
		t.Fatalf("%s has %d rows: %v", *tracePath, len(rows), err)
	}
	instants := make([]time.Time, len(rows)-1)
	for i, row := range rows[1:] {
		if instants[i], err = time.Parse(time.DateTime, row[0]); err != nil {
			t.Fatal(err)
		}
	}
	return instants
}

func TestTraceFixedWindow(t *testing.T) {
	trace, limit := readTrace(t), newLimit(t, algorithms.Config{Algorithm: algorithms.FixedWindow}, 200, time.Minute)
	var now time.Time
	clock := func() time.Time { return now }
	inRedis, err := redisstore.Open(redistest.Start(t).URL(), redisstore.Options{Now: clock, Timeout: time.Minute})
	if err != nil {
		t.Fatal(err)
	}
	defer inRedis.Close()
	for name, store := range map[string]algorithms.Store{"memory": memstore.New(memstore.Options{Now: clock}), "redis": inRedis} {
		verdicts, check := map[bool]int{}, sluice(store, limit).caller()
		for _, now = range trace {
			allowed, err := check("")
			if err != nil {
				t.Fatal(err)
			}
			verdicts[allowed]++
		}
		if verdicts[true] != 6061 || verdicts[false] != 2758 {
			t.Errorf("%s allowed %d and denied %d, want 6,061 and 2,758", name, verdicts[true], verdicts[false])
		}
	}
}

// TestTraceAccuracy logs how far each window strays from the log at 200 a minute.
// A verdict differs if the log, run beside it, gave the other. It is wrong if an
// exact count of what this window itself allowed would have given the other.
func TestTraceAccuracy(t *testing.T) {
	const n = 200
	trace := readTrace(t)
	replay := func(c algorithms.Config) []bool {
		limit, state, verdicts := newLimit(t, c, n, time.Minute), new(algorithms.State), make([]bool, len(trace))
		for i, at := range trace {
			result, err := limit.Take(state, at, 1)
			if err != nil {
				t.Fatal(err)
			}
			verdicts[i] = result.Allowed
		}
		return verdicts
	}
	exact := replay(algorithms.Config{Algorithm: algorithms.SlidingLog})
	for _, c := range []algorithms.Config{
		{Algorithm: algorithms.SlidingLog}, {Algorithm: algorithms.FixedWindow}, {Algorithm: algorithms.SlidingCounter, Slices: 1},
		{Algorithm: algorithms.SlidingCounter, Slices: 10}, {Algorithm: algorithms.SlidingCounter, Slices: 60},
	} {
		var lastMinute []time.Time
		var passed, differs, wrong, peak int
		for i, allowed := range replay(c) {
			for len(lastMinute) > 0 && trace[i].Sub(lastMinute[0]) >= time.Minute {
				lastMinute = lastMinute[1:]
			}
			if allowed != exact[i] {
				differs++
			}
			if allowed != (len(lastMinute) < n) {
				wrong++
			}
			if allowed {
				passed, lastMinute = passed+1, append(lastMinute, trace[i])
				peak = max(peak, len(lastMinute))
			}
		}
		percent := func(count int) float64 { return 100 * float64(count) / float64(len(trace)) }
		t.Logf("%-15s slices %2d: allowed %d, differs %.2f%%, wrong %.2f%%, most in a minute %d",
			c.Algorithm, c.Slices, passed, percent(differs), percent(wrong), peak)
		if c.Algorithm == algorithms.SlidingLog && wrong != 0 {
			t.Errorf("the log gave %d wrong verdicts", wrong)
		}
	}
}
