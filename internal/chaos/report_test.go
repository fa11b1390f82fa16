//go:build linux

package chaos

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"text/tabwriter"
	"time"

	"github.com/sluice/sluice/internal/chaos/history"
)

// report judges the history, and prints it in figures. The clients have stopped.
// Unless the queues were drained, a job that has not ended need not be lost.
func (r *run) report(drained bool) {
	kill(r.processes...)
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "seed %d: %d faults and %d accepted jobs in %.0f s, on %.2f cores\n\n",
		*seed, len(r.injected), r.accepted(), r.now().Seconds(), r.processorTime().Seconds()/r.now().Seconds())

	fmt.Fprintln(w, "fault\ttimes\tno releases, median\tlongest\tat")
	for _, f := range faults {
		var gaps []history.Span
		for _, in := range r.injected {
			if in.kind == f.name {
				gaps = append(gaps, r.longestGap(in.Span))
			}
		}
		if slices.SortFunc(gaps, byLength); gaps != nil {
			longest := gaps[len(gaps)-1]
			fmt.Fprintf(w, "%s\t%d\t%.1f s\t%.1f s\t%v\n", f.name, len(gaps), length(gaps[len(gaps)/2]).Seconds(), length(longest).Seconds(), longest)
		}
	}

	fmt.Fprintln(w, "\nqueue\taccepted\trefused\tleases\tfullest\tmedian pull\tclosest to its pace")
	breaches := r.breaches
	for _, l := range r.loads {
		breaches = append(breaches, l.seen.Check()...)
		var pulls []history.Span
		for _, j := range l.seen.Jobs {
			for _, lease := range j.Leases {
				pulls = append(pulls, lease.Pull)
			}
		}
		fullest, _ := l.seen.Fullest()
		fmt.Fprintf(w, "%s\t%d\t%d\t%d\t%d of %d", l.name, l.accepted(), len(l.seen.Jobs)-l.accepted(), len(pulls), max(fullest, l.seen.MostQueued), l.capacity)
		if slices.SortFunc(pulls, byLength); pulls != nil {
			fmt.Fprintf(w, "\t%v\t%v", length(pulls[len(pulls)/2]).Round(100*time.Microsecond), closest(l.seen.Peaks()))
		}
		fmt.Fprintln(w)
	}
	if r.checks.peaks != nil {
		peak := closest(r.checks.peaks)
		if fmt.Fprintf(w, "\n%d allowed checks; closest to the limit: %v\n", r.checks.judged, peak); peak.Broken() {
			breaches = append(breaches, history.Breach{Promise: history.TooFast, Detail: peak.String()})
		}
	}
	if repairs := r.load("local").seen.Repairs; repairs != nil {
		fmt.Fprintf(w, "%d repairs; jobs that they named, and that never ended: %d\n", len(repairs), r.load("local").seen.NamedLosses())
	}
	r.must(w.Flush())
	breaches = slices.DeleteFunc(breaches, func(b history.Breach) bool { return !drained && b.Promise == history.Lost })
	r.t.Logf("%s\n%d breaches", &text, len(breaches))

	shown := make(map[history.Promise]int)
	for _, b := range breaches {
		if shown[b.Promise]++; shown[b.Promise] <= 10 {
			r.t.Errorf("%s: %s", b.Promise, b.Detail)
		}
	}
}

func length(s history.Span) time.Duration { return s.Answered - s.Sent }

func byLength(a, b history.Span) int { return cmp.Compare(length(a), length(b)) }

func closest(peaks []history.Peak) history.Peak {
	return slices.MaxFunc(peaks, func(a, b history.Peak) int {
		return cmp.Compare(float64(a.Units)-a.Allowed, float64(b.Units)-b.Allowed)
	})
}

// longestGap returns the longest time between two releases of one queue that ended during a fault.
func (r *run) longestGap(during history.Span) (longest history.Span) {
	for _, l := range r.loads {
		if l.bulky {
			continue
		}
		slices.Sort(l.releases)
		for i := 1; i < len(l.releases); i++ {
			gap := history.Span{Sent: l.releases[i-1], Answered: l.releases[i]}
			if gap.Answered > during.Sent && gap.Answered <= during.Answered && length(gap) > length(longest) {
				longest = gap
			}
		}
	}
	return longest
}

func (l *load) accepted() (n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, j := range l.seen.Jobs {
		if j.ID != "" {
			n++
		}
	}
	return n
}

// processorTime is that of the clients, and of every process that has ended.
func (r *rig) processorTime() time.Duration {
	var self syscall.Rusage
	r.must(syscall.Getrusage(syscall.RUSAGE_SELF, &self))
	return r.spent + time.Duration(self.Utime.Nano()+self.Stime.Nano())
}
