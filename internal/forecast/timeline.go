package forecast

import (
	"slices"
	"time"

	"github.com/sluice/sluice/internal/trace"
	"github.com/sluice/sluice/internal/units"
)

const maxSlots = 240

// A timeline counts, in slots of equal length, the requests that arrived, passed
// and did not, and the most that waited at once.
type timeline struct {
	start, end                   int64
	slot                         time.Duration
	arrived, passed, lost, depth []int
}

// roundSpan returns the first length that a person would choose, from least on.
func roundSpan(least time.Duration) time.Duration {
	for _, unit := range []struct {
		length    time.Duration
		multiples []time.Duration
	}{
		{time.Millisecond, []time.Duration{1, 2, 5, 10, 20, 50, 100, 200, 500}},
		{time.Second, []time.Duration{1, 2, 5, 10, 15, 30}},
		{time.Minute, []time.Duration{1, 2, 5, 10, 15, 30}},
		{time.Hour, []time.Duration{1, 2, 3, 6, 12}},
	} {
		for _, n := range unit.multiples {
			if n*unit.length >= least {
				return n * unit.length
			}
		}
	}
	return (least + units.Day - 1).Truncate(units.Day)
}

func (r *Run) timeline() timeline {
	requests := r.Trace.Requests
	t := timeline{start: requests[0].At}
	var departures []int64 // of the requests that waited
	for i, f := range r.fates {
		if t.end = max(t.end, requests[i].At+int64(f.waited)); f.waited > 0 {
			departures = append(departures, requests[i].At+int64(f.waited))
		}
	}
	slices.Sort(departures)
	t.slot = roundSpan(time.Duration(t.end-t.start) / maxSlots)
	// Slots finer than the trace's own times would draw a comb.
	if !slices.ContainsFunc(requests, func(r trace.Request) bool { return r.At%int64(time.Second) != 0 }) {
		t.slot = max(t.slot, time.Second)
	}
	slotOf := func(at int64) int { return int((at - t.start) / int64(t.slot)) }
	for _, series := range []*[]int{&t.arrived, &t.passed, &t.lost, &t.depth} {
		*series = make([]int, slotOf(t.end)+1)
	}
	depth, reached := 0, 0
	reach := func(at int64) {
		for ; reached < slotOf(at); reached++ {
			t.depth[reached+1] = depth
		}
	}
	leaveBy := func(at int64) {
		for ; len(departures) > 0 && departures[0] <= at; departures = departures[1:] {
			reach(departures[0])
			depth--
		}
		reach(at)
	}
	for i, f := range r.fates {
		at := requests[i].At
		leaveBy(at)
		if t.arrived[reached]++; f.waited > 0 || f.outcome == Stranded {
			depth++
			t.depth[reached] = max(t.depth[reached], depth)
		}
		if left := slotOf(at + int64(f.waited)); f.outcome == Passed {
			t.passed[left]++
		} else if f.outcome != Stranded {
			t.lost[left]++
		}
	}
	leaveBy(t.end)
	return t
}
