package workers

import (
	"context"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const (
	// Pulling stops at either bound. Running handlers may still add theirs.
	maxUnsent      = 2 * wire.MaxBatch // a request under way, and a full one behind it
	maxUnsentBytes = 64 * units.MiB

	minExtendAfter = 5 * time.Millisecond
)

// A lease is a pulled job, until its final settlement is stored or given up.
type lease struct {
	jobID  string
	token  string
	length time.Duration

	// Guarded by the outbox.
	cancel  context.CancelCauseFunc // the handler's; nil for a job that was never started
	timer   *time.Timer             // the next extension; nil when cancel is
	lapses  time.Time               // by the local clock, when the lease has surely lapsed
	final   queue.Settlement        // has no outcome while the handler runs
	waiting bool                    // is in the outbox's line
	lost    bool
}

func newLease(job *queue.Job) *lease {
	return &lease{jobID: job.ID, token: job.Lease, length: job.LeaseFor, lapses: time.Now().Add(job.LeaseFor)}
}

func (l *lease) finished() bool { return l.final.Outcome != 0 }

// extendAfter leaves time for an extension to fail and be repeated.
func (l *lease) extendAfter() time.Duration { return max(l.length/3, minExtendAfter) }

// A message is a settlement that was taken from the outbox to be sent.
type message struct {
	lease      *lease
	settlement queue.Settlement
}

func (m *message) extension() bool { return m.settlement.Outcome == queue.OutcomeExtend }

// An outbox is the line of leases that have something to say to Sluice.
//
// A lease stands in line at most once, and what it says is decided as it
// leaves: its final settlement if it has one, and otherwise an extension. With
// one request under way at a time, no extension can follow a final settlement.
type outbox struct {
	filled signal // raised when the line grows
	shrunk signal // raised when unsent falls

	mu          sync.Mutex
	line        []*lease
	unsent      int // final settlements, in line or under way
	unsentBytes int
	dropped     int // final settlements given up
}

func newOutbox(shrunk signal) *outbox { return &outbox{filled: newSignal(), shrunk: shrunk} }

// hold extends l until it is finished, and returns a context that ends when l
// is finished or lost.
func (o *outbox) hold(ctx context.Context, l *lease) context.Context {
	o.mu.Lock()
	defer o.mu.Unlock()
	ctx, l.cancel = context.WithCancelCause(ctx)
	l.timer = time.AfterFunc(l.extendAfter(), func() {
		o.mu.Lock()
		defer o.mu.Unlock()
		if !l.finished() {
			o.enqueue(l)
		}
	})
	return ctx
}

// finish gives l its final settlement.
func (o *outbox) finish(l *lease, s queue.Settlement) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if l.cancel != nil {
		l.cancel(nil)
		l.timer.Stop()
	}
	if l.lost {
		return
	}
	s.Lease = l.token
	l.final = s
	o.unsent++
	o.unsentBytes += settlementSize(&s)
	o.enqueue(l)
}

func (o *outbox) enqueue(l *lease) {
	if !l.waiting {
		l.waiting = true
		o.line = append(o.line, l)
		o.filled.raise()
	}
}

// take removes as much of the line as p has room for. Each message must then
// be passed to again, or to the one of extended, lose and remove that fits.
func (o *outbox) take(p *piece) []message {
	o.mu.Lock()
	defer o.mu.Unlock()
	messages := make([]message, 0, min(len(o.line), wire.MaxBatch))
	for _, l := range o.line {
		s := l.final
		if !l.finished() {
			// The length is named, as the queue's own may be reconfigured meanwhile.
			s = queue.Settlement{Lease: l.token, Outcome: queue.OutcomeExtend, After: l.length}
		}
		if !p.add(settlementSize(&s)) {
			break
		}
		l.waiting = false
		messages = append(messages, message{l, s})
	}
	clear(o.line[:len(messages)])
	o.line = o.line[len(messages):]
	return messages
}

// again puts m back in line, with any change that was made to it.
func (o *outbox) again(m *message) {
	o.mu.Lock()
	defer o.mu.Unlock()
	l := m.lease
	if m.extension() {
		l.lapses = time.Now().Add(l.length) // it may have taken effect, unanswered
	} else {
		o.unsentBytes += settlementSize(&m.settlement) - settlementSize(&l.final)
		l.final = m.settlement
	}
	o.enqueue(l)
}

// lapsed reports whether m is not worth repeating. An extension always is: its
// answer is how a handler learns that its lease is lost.
func (o *outbox) lapsed(m *message) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return !m.extension() && time.Now().After(m.lease.lapses)
}

// extended plans the extension after the one that left at sent.
func (o *outbox) extended(l *lease, sent time.Time) {
	o.mu.Lock()
	defer o.mu.Unlock()
	l.lapses = time.Now().Add(l.length)
	if !l.finished() {
		l.timer.Reset(l.extendAfter() - time.Since(sent))
	}
}

// lose cancels the handler of a lease that Sluice would not extend.
func (o *outbox) lose(l *lease, cause error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	l.lost = true
	l.cancel(cause)
}

// remove forgets a final settlement, which was either answered or given up.
func (o *outbox) remove(l *lease, answered bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.unsent--
	o.unsentBytes -= settlementSize(&l.final)
	if !answered {
		o.dropped++
	}
	o.shrunk.raise()
}

func (o *outbox) full() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.unsent >= maxUnsent || o.unsentBytes >= maxUnsentBytes
}

func (o *outbox) unsentNow() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.unsent
}

func (o *outbox) droppedSoFar() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.dropped
}
