// Package pace judges the arrivals at a consumer against the pace promise.
//
// The promise bounds every interval, and the fullest ones begin and end at an
// arrival. Arrivals i to j keep it with a slack s if
//
//	units(i..j-1) - (burst-1) <= rate × (at(j) - at(i) + s)
//
// Leaving out the last job is the "plus one job's" of a cost rate, and one unit
// of the burst of a job rate. With lead(k) = units(0..k-1)/rate - at(k), which
// is how far arrival k is ahead of an even schedule, that reads
//
//	lead(j) - lead(i) - (burst-1)/rate <= s
//
// so one pass that remembers the least lead covers all intervals.
package pace

import "time"

// Promised is the slack that the promise allows.
const Promised = 10 * time.Millisecond

// An Arrival is the start of one job's handler.
type Arrival struct {
	At    time.Duration // since any fixed instant
	Units int64         // 1 against a job rate, the job's cost against a cost rate
}

// A Pace is a rate with its burst. A cost rate has a burst of 1.
type Pace struct {
	PerSecond float64
	Burst     int
}

// A Verdict says how arrivals kept to a pace.
type Verdict struct {
	// Share is the part of the rate reached from the first arrival to the last.
	Share float64
	// Slack is the least with which every interval keeps the promise.
	Slack time.Duration
	// Breaches counts the intervals that need more than [Promised], as many as do not overlap.
	Breaches int
}

// Judge takes arrivals in order of time.
func (p Pace) Judge(arrivals []Arrival) Verdict {
	var v Verdict
	var units int64
	var least, leastSinceBreach time.Duration
	burst := p.timeFor(int64(p.Burst - 1))
	for i, a := range arrivals {
		due, elapsed := p.timeFor(units), a.At-arrivals[0].At
		lead := due - elapsed
		least, leastSinceBreach = min(least, lead), min(leastSinceBreach, lead)
		v.Slack = max(v.Slack, lead-least-burst)
		if lead-leastSinceBreach-burst > Promised {
			v.Breaches++
			leastSinceBreach = lead
		}
		if i == len(arrivals)-1 && elapsed > 0 {
			v.Share = float64(due) / float64(elapsed)
		}
		units += a.Units
	}
	return v
}

func (p Pace) timeFor(units int64) time.Duration {
	return time.Duration(float64(units) * float64(time.Second) / p.PerSecond)
}

// Fullest returns the most instants, given in order, that lie less than width apart.
func Fullest(at []time.Duration, width time.Duration) (most int) {
	first := 0
	for last := range at {
		for at[last]-at[first] >= width {
			first++
		}
		most = max(most, last-first+1)
	}
	return most
}

// GapErrors returns how far each gap between two instants is from the ideal one.
func GapErrors(at []time.Duration, ideal time.Duration) (errors []time.Duration) {
	for i := 1; i < len(at); i++ {
		errors = append(errors, (at[i] - at[i-1] - ideal).Abs())
	}
	return errors
}
