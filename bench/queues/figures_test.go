package queues

import (
	"flag"
	"slices"
	"strconv"
	"testing"
	"time"
)

var turns = flag.Int("turns", 3, "how many turns each contender takes")

// figures gathers one value a turn for each name.
type figures struct {
	names  []string
	values map[string][]float64
}

// newFigures logs each figure's median and range when b ends.
func newFigures(b *testing.B) *figures {
	b.ReportMetric(0, "ns/op") // hides it
	f := &figures{values: make(map[string][]float64)}
	b.Cleanup(func() {
		for _, name := range f.names {
			v := f.values[name]
			b.Logf("%-50s %8s  (%s to %s)", name, rounded(quantile(v, 0.5)), rounded(slices.Min(v)), rounded(slices.Max(v)))
		}
	})
	return f
}

// add returns the value, for a ratio within the same turn.
func (f *figures) add(name string, value float64) float64 {
	if f.values[name] == nil {
		f.names = append(f.names, name)
	}
	f.values[name] = append(f.values[name], value)
	return value
}

// addWaits adds and returns the median and the 99th percentile, in milliseconds.
func (f *figures) addWaits(name string, waits []time.Duration) (p50, p99 float64) {
	return f.add(name+" p50 ms", ms(quantile(waits, 0.5))), f.add(name+" p99 ms", ms(quantile(waits, 0.99)))
}

func quantile[T float64 | time.Duration](values []T, q float64) T {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)))]
}

func rounded(v float64) string {
	if v >= 1000 {
		return strconv.FormatFloat(v, 'f', 0, 64)
	}
	return strconv.FormatFloat(v, 'f', 2, 64)
}

func ms(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func perSecond(jobs int, took time.Duration) float64 { return float64(jobs) / took.Seconds() }

func reportMS(b *testing.B, d time.Duration, name string) { b.ReportMetric(ms(d), name+"-ms") }
