// Package forecast holds what a simulation finds: the fate of each request, the
// figures drawn from those, the goals that they are held to, and their text and picture.
//
// It also declares what shaper/simulate and queue/simulated take and return,
// which keeps those two out of the reach of other programs.
package forecast

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/trace"
)

// hardestKeys is how many keys a report lists.
const hardestKeys = 10

// An Outcome is how a request ended.
type Outcome uint8

// The outcomes.
const (
	Stranded Outcome = iota // accepted, and still waiting at the end
	Passed                  // allowed by a limit, or released by a queue
	Refused
	Expired
	Dead
)

// A Run collects the fates of a trace's requests.
type Run struct {
	Trace *trace.Trace

	fates      []fate
	reasons    map[string]int
	peakParked int
}

type fate struct {
	waited  time.Duration
	outcome Outcome
	parked  bool
}

// NewRun returns a run in which nothing has happened yet.
func NewRun(t *trace.Trace) *Run {
	return &Run{Trace: t, fates: make([]fate, len(t.Requests)), reasons: map[string]int{}}
}

// Refuse records the code with which a request was turned away.
func (r *Run) Refuse(request int, code string) {
	r.fates[request].outcome = Refused
	r.reasons[code]++
}

// Park records that a request was parked as it came, and how many are now.
func (r *Run) Park(request, parked int) {
	r.fates[request].parked, r.peakParked = true, max(r.peakParked, parked)
}

// Leave records when and how a request stopped waiting.
func (r *Run) Leave(request int, outcome Outcome, at time.Time) {
	r.fates[request].outcome, r.fates[request].waited = outcome, time.Duration(at.UnixNano()-r.Trace.Requests[request].At)
}

// LimitReport sums up the run of a limit. perRequest says that costs did not count.
func (r *Run) LimitReport(name, algorithm string, period time.Duration, perRequest bool) *Report {
	report := r.report()
	report.Limit = name
	report.LimitVerdicts = &LimitVerdicts{
		Algorithm: algorithm, Allowed: report.outcomes[Passed], Denied: report.outcomes[Refused],
		PeakInPeriod: r.peakInPeriod(period, perRequest), period: period,
	}
	return report
}

// QueueReport sums up the run of a queue.
func (r *Run) QueueReport(name string) *Report {
	report := r.report()
	n := &report.outcomes
	report.Queue = name
	report.QueueVerdicts = &QueueVerdicts{
		Accepted: report.Requests - n[Refused], Parked: report.parked, Refused: n[Refused],
		Released: n[Passed], Expired: n[Expired], Dead: n[Dead], Stranded: n[Stranded], PeakParked: r.peakParked,
		Drain: Span(max(0, report.timeline.end-r.Trace.Requests[len(r.fates)-1].At)),
	}
	return report
}

func (r *Run) report() *Report {
	requests := r.Trace.Requests
	report := &Report{
		Requests: len(requests), Keys: len(r.Trace.Keys), Duration: Span(requests[len(requests)-1].At - requests[0].At),
		Reasons: r.reasons, Unreadable: r.Trace.Unreadable, Hardest: []KeyReport{},
	}
	keys := make([]KeyReport, len(r.Trace.Keys))
	for i, f := range r.fates {
		key := &keys[requests[i].Key]
		key.Requests++
		if report.outcomes[f.outcome]++; f.outcome == Passed {
			report.waits, key.WorstWait = append(report.waits, f.waited), max(key.WorstWait, Span(f.waited))
		} else {
			key.Lost++
		}
		if f.parked {
			report.parked++
		}
	}
	slices.Sort(report.waits)
	report.Wait = Waits{P50: report.waitAt(50), P99: report.waitAt(99), Worst: report.waitAt(100)}
	report.timeline = r.timeline()
	report.PeakDepth = slices.Max(report.timeline.depth)

	harder := func(a, b KeyReport) int {
		return cmp.Or(b.Lost-a.Lost, cmp.Compare(b.WorstWait, a.WorstWait), strings.Compare(a.Key, b.Key))
	}
	for i, key := range keys {
		if key.Key = r.Trace.Keys[i]; key.Lost > 0 || key.WorstWait > 0 {
			at, _ := slices.BinarySearchFunc(report.Hardest, key, harder)
			report.Hardest = slices.Insert(report.Hardest, at, key)[:min(len(report.Hardest)+1, hardestKeys)]
		}
	}
	return report
}

// peakInPeriod returns the most that one key passed in any time of that length.
// It relies on a key's requests passing in their order, as under a limit they do.
func (r *Run) peakInPeriod(period time.Duration, perRequest bool) (peak int64) {
	type window struct {
		oldest, newest int32
		used           int64
	}
	requests := r.Trace.Requests
	windows, next := make([]window, len(r.Trace.Keys)), make([]int32, len(requests))
	// Limits count in whole microseconds.
	passedAt := func(i int32) int64 { return (requests[i].At + int64(r.fates[i].waited)) / int64(time.Microsecond) }
	cost := func(i int32) int64 {
		if perRequest {
			return 1
		}
		return requests[i].Cost
	}
	for i := range int32(len(requests)) {
		if r.fates[i].outcome != Passed {
			continue
		}
		w := &windows[requests[i].Key]
		if w.used == 0 {
			w.oldest, w.newest = i, i
		}
		next[w.newest], w.newest, w.used = i, i, w.used+cost(i)
		for ; passedAt(w.oldest)+period.Microseconds() <= passedAt(i); w.oldest = next[w.oldest] {
			w.used -= cost(w.oldest)
		}
		peak = max(peak, w.used)
	}
	return peak
}
