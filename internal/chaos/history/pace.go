package history

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"
)

// slack is the time that the promise adds to every interval.
const slack = 10 * time.Millisecond

// A Pace allows Burst + Rate × (T + 10 ms) units in any time T. The zero Pace is none.
type Pace struct{ Rate, Burst float64 }

// A Grant is some units that were handed over within a span.
type Grant struct {
	Span
	Units int
}

// A Peak is the interval that came closest to what a pace allows, or went furthest beyond it.
type Peak struct {
	Of       string
	Interval Span
	Units    int
	Allowed  float64
}

// Broken reports whether the pace was.
func (p Peak) Broken() bool { return float64(p.Units) > p.Allowed }

func (p Peak) String() string {
	return fmt.Sprintf("%s: %d handed over from %v, where %.1f are allowed", p.Of, p.Units, p.Interval, p.Allowed)
}

// Peaks returns the peak of each of the queue's paces.
func (q *Queue) Peaks() (peaks []Peak) {
	var jobs, cost []Grant
	keys := make(map[string][]Grant)
	for _, j := range q.Jobs {
		for _, l := range j.Leases {
			jobs, cost = append(jobs, Grant{l.Pull, 1}), append(cost, Grant{l.Pull, j.Cost})
			keys[j.Key] = append(keys[j.Key], Grant{l.Pull, 1})
		}
	}
	add := func(of string, p Pace, grants []Grant) {
		if p.Rate > 0 && len(grants) > 0 {
			peaks = append(peaks, p.Peak(of, grants))
		}
	}
	add("jobs", q.Pace, jobs)
	add("cost", q.CostPace, cost)
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		add("jobs of the key "+key, q.KeyPace, keys[key])
	}
	return peaks
}

// Peak tries every interval from a sending to an answer, counting the grants that
// lie wholly inside it. It takes O(n log n).
func (p Pace) Peak(of string, grants []Grant) Peak {
	grants = slices.SortedFunc(slices.Values(grants), func(a, b Grant) int { return cmp.Compare(a.Sent, b.Sent) })
	byAnswer := make([]int, len(grants))
	for i := range byAnswer {
		byAnswer[i] = i
	}
	slices.SortFunc(byAnswer, func(a, b int) int { return cmp.Compare(grants[a].Answered, grants[b].Answered) })

	// Grants enter a tree, ordered by sending, as they are answered. Each node knows
	// the start in its range for which units since + rate × start is greatest.
	type node struct {
		sum, units int
		start      time.Duration
	}
	score := func(n node) float64 { return float64(n.units) + p.Rate*n.start.Seconds() }
	leaves := 1
	for leaves < len(grants) {
		leaves *= 2
	}
	tree := make([]node, 2*leaves)
	peak, excess := Peak{Of: of}, math.Inf(-1)
	for _, i := range byAnswer {
		g := grants[i]
		tree[leaves+i] = node{g.Units, g.Units, g.Sent}
		for at := (leaves + i) / 2; at > 0; at /= 2 {
			left, right := tree[2*at], tree[2*at+1]
			best := node{units: left.units + right.sum, start: left.start}
			if left.sum == 0 || right.sum > 0 && score(right) > score(best) {
				best = right
			}
			best.sum = left.sum + right.sum
			tree[at] = best
		}
		best := tree[1]
		allowed := p.Burst + p.Rate*(g.Answered-best.start+slack).Seconds()
		if over := float64(best.units) - allowed; over > excess {
			peak, excess = Peak{of, Span{best.start, g.Answered}, best.units, allowed}, over
		}
	}
	return peak
}
