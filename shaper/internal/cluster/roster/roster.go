// Package roster decides which node should try to own which queue. It is given
// instants and messages, and has no clock, does no I/O and starts no goroutine.
//
// Nothing here keeps a job safe: the fenced append does. A wrong decision costs
// a needless hand-over.
//
// # Who is there
//
// Every node broadcasts a beat each [Interval], and a [Report] of its queues
// when that changes. It hears its own beats too, and measures the others'
// silence in those echoes instead of seconds. So a node that is frozen, starved
// or cut off never concludes that the others have died. It concludes that they
// have given up on it, lets go of its queues, and joins afresh.
package roster

import (
	"maps"
	"time"
)

const (
	// Interval is the time between two beats.
	Interval = 500 * time.Millisecond
	// silentRounds is how many echoes a node may miss, which is at least Touch.
	silentRounds = 7
	// Touch is how long a beat that came back entitles its node to its queues.
	Touch = (silentRounds - 1) * Interval
	// listenRounds is how many echoes a node listens for before it takes a queue.
	listenRounds = 2
)

// A Message is what a node broadcasts.
type Message struct {
	Beat     bool          // periodic
	Sent     time.Duration // since its sender started
	Wall     int64         // its sender's time of day, in Unix nanoseconds
	Revision uint64        // of its sender's report
	Report   *Report       // if it has changed, or was asked for
	Ask      bool          // every node should send its report
	Gone     bool          // the last message
	// Domain is the sender's JetStream domain, which may be empty. It is nil from a release that does not say.
	Domain *string `cbor:",omitempty"`
}

// A Report is what a node says of itself. It is not changed once it is made.
type Report struct {
	Name    string
	Config  string // a digest
	Joined  bool   // it has listened for long enough to take queues
	Leaving bool
	Queues  map[string]Entry // all that it is configured with
	// Reads is the newest format of a queue's log that it reads. It is 0 from the first release.
	Reads int `cbor:",omitempty"`
}

// An Entry is a node's part in one queue.
type Entry struct {
	Held    bool   `cbor:",omitempty"` // the node has it open
	Serving bool   `cbor:",omitempty"` // and takes requests for it
	Problem string `cbor:",omitempty"` // why it cannot accept a job, if it is held or unreadable
	// Format is that of the queue's log, if the node serves it and the first release could not.
	Format int `cbor:",omitempty"`
	// Unreadable says that the node has failed to read the queue's log, and is not to have the queue.
	Unreadable bool `cbor:",omitempty"`
}

// A Member is a live node.
type Member struct {
	Report
	ID string

	revision uint64
	silent   int // echoes since it was heard
	wall     int64
	heardAt  time.Time
}

// Clock returns a time of day that the member's clock has reached by now,
// whether or not the member is still alive.
func (m *Member) Clock(now time.Time) time.Time { return time.Unix(0, m.wall).Add(now.Sub(m.heardAt)) }

// A Roster is one node's view of all of them.
type Roster struct {
	Self   *Member
	Others map[string]*Member // by id

	started   time.Time
	touch     time.Duration // when the newest message that came back was sent
	nextRound time.Duration // a beat sent before this is not counted
	rounds    int
	ask, say  bool
	revised   bool
	changed   bool
	doubt     bool
	plan      map[string]*Member
}

// New returns the roster of a node that has heard nothing yet.
func New(id string, now time.Time) *Roster {
	return &Roster{Self: &Member{ID: id}, Others: make(map[string]*Member), started: now}
}

// Hear takes in a broadcast, which may be this node's own.
func (r *Roster) Hear(now time.Time, from string, m *Message) {
	r.checkTouch(now)
	if from == r.Self.ID {
		r.echo(now, m)
		return
	}
	r.say = r.say || m.Ask
	other := r.Others[from]
	switch {
	case m.Gone:
		r.remove(other)
		return
	case m.Report != nil && (other == nil || m.Revision != other.revision):
		markUnreadable(m.Report)
		// In reports that were missed, it may have taken a queue and let go of it again.
		r.doubt = r.doubt || other == nil || m.Revision != other.revision+1 || r.rivals(&other.Report) || r.rivals(m.Report)
		if other == nil {
			other = &Member{ID: from}
			r.Others[from] = other
		}
		other.Report, other.revision, r.changed, r.plan = *m.Report, m.Revision, true, nil
	case other == nil || m.Revision != other.revision:
		r.ask = true
	}
	if other != nil {
		other.silent, other.wall, other.heardAt = 0, m.Wall, now
	}
}

func (r *Roster) echo(now time.Time, m *Message) {
	r.touch = m.Sent
	// Beats that were held up, and leave or arrive together, count as one.
	if !m.Beat || m.Sent < r.nextRound {
		return
	}
	r.nextRound = max(now.Sub(r.started), m.Sent+Interval/2)
	r.rounds++
	for _, other := range r.Others {
		if other.silent++; other.silent >= silentRounds {
			r.remove(other)
		}
	}
}

func (r *Roster) remove(other *Member) {
	if other != nil {
		delete(r.Others, other.ID)
		r.doubt, r.changed, r.plan = r.doubt || r.rivals(&other.Report), true, nil
	}
}

// rivals reports whether another node holds a queue that this one holds.
func (r *Roster) rivals(other *Report) bool {
	for name, entry := range other.Queues {
		if entry.Held && r.Self.Queues[name].Held {
			return true
		}
	}
	return false
}

// InTouchUntil returns the instant from which the others may have taken this
// node's queues. It is zero if there are no others.
func (r *Roster) InTouchUntil() time.Time {
	if len(r.Others) == 0 {
		return time.Time{}
	}
	return r.started.Add(r.touch + Touch)
}

func (r *Roster) checkTouch(now time.Time) {
	if until := r.InTouchUntil(); !until.IsZero() && now.After(until) {
		r.rounds = 0
	}
}

// Joined reports whether this node may hold queues.
func (r *Roster) Joined(now time.Time) bool {
	r.checkTouch(now)
	return r.rounds >= listenRounds
}

// Update replaces this node's report.
func (r *Roster) Update(report Report) {
	old := &r.Self.Report
	if old.Reads == report.Reads && old.Config == report.Config && old.Joined == report.Joined && old.Leaving == report.Leaving && maps.Equal(old.Queues, report.Queues) {
		return
	}
	r.Self.Report, r.revised, r.plan = report, true, nil
}

// Speak returns the message to broadcast, or nil if there is nothing to say.
// beat says that another [Interval] has passed.
func (r *Roster) Speak(now, wall time.Time, beat bool) *Message {
	if r.revised {
		r.Self.revision++
		r.revised, r.say = false, true
	}
	if !beat && !r.say {
		return nil
	}
	m := &Message{Beat: beat, Sent: now.Sub(r.started), Wall: wall.UnixNano(), Revision: r.Self.revision}
	if beat {
		m.Ask, r.ask = r.ask || !r.Self.Joined, false
	}
	if r.say || m.Ask {
		m.Report, r.say = new(r.Self.Report), false
	}
	return m
}

// Changed reports whether another node has come, gone or changed since the last call.
func (r *Roster) Changed() (changed bool) {
	changed, r.changed = r.changed, false
	return changed
}

// Doubt reports whether, since the last call, another node may have fenced this
// one out of a queue that it holds.
func (r *Roster) Doubt() (doubt bool) {
	doubt, r.doubt = r.doubt, false
	return doubt
}
