// Package flood keeps submissions that are refused over NATS from taking the
// processor time that the queues need to keep their pace.
//
// Refusing is cheap, but a sender with nothing to wait for sends as fast as it is
// read. So each refusal has a [Cost] in time, and its sender is made to wait that long:
//
//   - One that waits for its answer gets it late. See [Meter.Hold].
//   - One that does not is read more slowly, if it is a client of the embedded
//     server, until TCP holds it back. See [Meter.Slow].
//   - An external server cannot be made to hold it back. There most of its
//     messages are refused unread. See [Meter.Sheds].
//
// Accepted jobs cost nothing, and neither do the first refusals of a burst.
package flood

import (
	"bytes"
	"hash/maphash"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/units"
)

// These are about ten times what a refusal takes, so that a flood keeps a tenth of a core busy.
const (
	perMessage = 40 * time.Microsecond
	perJob     = 10 * time.Microsecond
	perKiB     = 20 * time.Microsecond
)

const (
	// Refusals that cost burst within window are a flood, until none has been seen for lasts.
	burst, window, lasts = 50 * time.Millisecond, 200 * time.Millisecond, time.Second
	// A wait below shortestWait is carried over to the next, as a timer would overshoot it.
	shortestWait, longestWait = time.Millisecond, 500 * time.Millisecond
	// slowRead is the most that is read from a flooding client at once, so that its messages do not come in bunches.
	slowRead = 4 * units.KiB
	// maxNames bounds the subjects, and the keys, that are told apart, since a sender can make them up.
	maxNames = 4096
)

// Cost returns what it costs to refuse some jobs of a message of the given size.
func Cost(jobs, size int) time.Duration {
	return perMessage + time.Duration(jobs)*perJob + time.Duration(size)*perKiB/units.KiB
}

// A Meter follows the refusals of one node. It is safe for concurrent use.
type Meter struct {
	marker   []byte // what comes before the rest of a subject in the NATS protocol
	flood    atomic.Pointer[prices]
	counting atomic.Bool  // tallies is not empty
	waiting  atomic.Int64 // clients that are being made to wait
	slowing  atomic.Bool  // there are clients that can be

	mu        sync.Mutex
	tallies   map[string]tally // by subject, since began
	refused   map[source]bool  // likewise
	total     time.Duration    // the cost in tallies
	began     time.Time
	paidUntil time.Time // by the answers that have been held
	readUntil time.Time // by the messages that were not shed
}

// A source is a subject, and the hash of the key that a message names in its headers.
type source struct {
	subject string
	key     uint64
}

var keySeed = maphash.MakeSeed()

type tally struct {
	messages int
	cost     time.Duration
}

// prices are the average cost of a message on each subject that had refusals during a flood.
type prices struct {
	bySubject map[string]time.Duration
	refused   map[source]bool
	until     time.Time
}

// NewMeter returns a meter for the subjects of a namespace.
func NewMeter(namespace string) *Meter {
	return &Meter{marker: []byte(" " + namespace + "."), tallies: make(map[string]tally), refused: make(map[source]bool)}
}

// Accepted counts a message whose jobs were taken.
func (m *Meter) Accepted(subject string) {
	if m.counting.Load() {
		m.note(subject, "", 0)
	}
}

// Refused counts a message whose jobs were not. key is the one in its headers, if any.
func (m *Meter) Refused(subject, key string, cost time.Duration) { m.note(subject, key, cost) }

func (m *Meter) note(subject, key string, cost time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	if now.Sub(m.began) > window {
		m.restart(now)
	}
	t, known := m.tallies[subject]
	if !known && (cost == 0 || len(m.tallies) == maxNames) {
		return
	}
	if cost > 0 && len(m.refused) < maxNames {
		m.refused[source{subject, maphash.String(keySeed, key)}] = true
	}
	m.tallies[subject], m.total = tally{t.messages + 1, t.cost + cost}, m.total+cost
	m.counting.Store(true)
	if m.total < burst {
		return
	}
	p := &prices{bySubject: make(map[string]time.Duration, len(m.tallies)), refused: m.refused, until: now.Add(lasts)}
	for subject, t := range m.tallies {
		p.bySubject[subject] = t.cost / time.Duration(t.messages)
	}
	m.flood.Store(p)
	m.restart(now)
}

func (m *Meter) restart(now time.Time) {
	clear(m.tallies)
	m.refused, m.total, m.began = make(map[source]bool), 0, now
	m.counting.Store(false)
}

// Hold returns how long to keep back a refusal of the given cost: zero unless
// refusals are being answered faster than their cost allows, and half a second at most.
func (m *Meter) Hold(cost time.Duration) time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	wait := min(max(m.paidUntil.Sub(now), -burst)+cost, longestWait)
	m.paidUntil = now.Add(wait)
	if wait < shortestWait {
		return 0
	}
	return wait
}

// Sheds reports whether to refuse a message unread, because it has no reply
// subject, its subject and key are those of a flood, and it would most likely be
// refused anyway. Enough are still read to keep the queue full.
func (m *Meter) Sheds(subject, key string) bool {
	p := m.prices()
	if p == nil || m.slowing.Load() || !p.refused[source{subject, maphash.String(keySeed, key)}] {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	owed := max(m.readUntil.Sub(now), -shortestWait)
	if owed > 0 {
		return true
	}
	m.readUntil = now.Add(owed + p.bySubject[subject])
	return false
}

// prices returns nil unless there is a flood.
func (m *Meter) prices() *prices {
	p := m.flood.Load()
	if p != nil && time.Now().After(p.until) {
		m.flood.CompareAndSwap(p, nil)
		return nil
	}
	return p
}

// price returns what the messages that begin in data are likely to cost. data is
// a part of what a client sends to a NATS server.
func (m *Meter) price(data []byte) (cost time.Duration) {
	p := m.prices()
	if p == nil {
		return 0
	}
	for i := bytes.Index(data, m.marker); i >= 0; i = bytes.Index(data, m.marker) {
		data = data[i+1:]
		subject, _, _ := bytes.Cut(data, []byte(" "))
		cost += p.bySubject[string(subject)]
	}
	return cost
}

// Slow returns a reader of what a client sends to a NATS server. During a flood,
// each read waits out the cost of the one before. A client that keeps to other
// subjects, or sends little, does not wait.
func (m *Meter) Slow(client io.Reader) io.Reader {
	m.slowing.Store(true)
	return &slowReader{client: client, meter: m}
}

type slowReader struct {
	client io.Reader
	meter  *Meter
	next   time.Time // when its last read is paid for; zero if that was long ago
}

func (r *slowReader) Read(p []byte) (int, error) {
	if !r.next.IsZero() && r.wait() {
		p = p[:min(len(p), slowRead)]
	}
	n, err := r.client.Read(p)
	if cost := r.meter.price(p[:n]); cost > 0 {
		// The clients that flood share one allowance.
		cost *= time.Duration(r.meter.waiting.Load() + 1)
		now := time.Now()
		r.next = now.Add(min(max(r.next.Sub(now), -shortestWait)+cost, longestWait))
	}
	return n, err
}

// wait reports whether the client has lately sent to a flooded subject.
func (r *slowReader) wait() bool {
	owed := time.Until(r.next)
	switch {
	case owed >= shortestWait:
		r.meter.waiting.Add(1)
		time.Sleep(owed)
		r.meter.waiting.Add(-1)
	case owed < -burst:
		r.next = time.Time{}
	}
	return !r.next.IsZero()
}
