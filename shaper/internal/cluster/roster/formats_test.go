package roster

import (
	"testing"
	"time"
)

// among returns the roster of the first of the reports' nodes, once it has heard the rest.
func among(reports ...Report) *Roster {
	now := time.Unix(1e9, 0)
	r := New(reports[0].Name, now)
	for i, report := range reports {
		if report.Joined = true; i == 0 {
			r.Update(report)
		} else {
			r.Hear(now, report.Name, &Message{Revision: 1, Report: &report})
		}
	}
	return r
}

func reading(name string, format int, q Entry) Report {
	// With a queue that it holds, a node has its share, and any other node is the heir of q.
	return Report{Name: name, Reads: format, Queues: map[string]Entry{"q": q, "own": {Held: name == "full", Serving: name == "full"}}}
}

func TestNoQueueGoesToANodeThatCannotReadIt(t *testing.T) {
	const tooNew = "the queue has stopped: frame 9 cannot be read: it has format version 2, and this release reads version 1"
	for name, c := range map[string]struct {
		own, other Entry
		reads      int
		holds      bool
	}{
		"the first release can have a plain log":  {Entry{}, Entry{}, 0, false},
		"but not an extended one":                 {Entry{Held: true, Serving: true, Format: 2}, Entry{}, 0, true},
		"and is passed over when it holds on":     {Entry{}, Entry{Held: true, Problem: tooNew}, 0, true},
		"though not for another problem":          {Entry{}, Entry{Held: true, Problem: "the queue is starting"}, 0, false},
		"a later release says that it has let go": {Entry{}, Entry{Unreadable: true}, 2, true},
		"a log that nobody can read has no owner": {Entry{Unreadable: true}, Entry{Unreadable: true}, 2, false},
	} {
		r := among(reading("full", 2, c.own), reading("other", c.reads, c.other))
		if r.ShouldHold("q") != c.holds || r.Readers() != max(1, c.reads) {
			t.Errorf("%s: it should hold the queue: %v; all read format %d", name, r.ShouldHold("q"), r.Readers())
		}
		if heir := r.Heir("q"); c.holds && heir != r.Self || heir != nil && heir.Queues["q"].Unreadable {
			t.Errorf("%s: the heir is %+v", name, heir)
		}
	}
}
