package cluster

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/cluster/roster"
)

// grace is how long the calls and hooks under way are given before a queue is closed.
const grace = 250 * time.Millisecond

// A holding is one spell of having a queue open on this node.
type holding struct {
	node   *Node
	local  *durable.Queue
	opened chan struct{} // closed once local is set

	ctx    context.Context // ends when the node begins to let go
	cancel context.CancelFunc
	doubt  chan struct{}
	closed chan struct{}

	served      atomic.Bool // it has read its stream, at least once
	deposed     atomic.Bool
	stopped     atomic.Bool                  // it is closed, or cannot read its stream
	seen        atomic.Pointer[roster.Entry] // by the last inspection
	inspections atomic.Int32                 // asked for since the one under way began; 0 if none is

	gate  sync.RWMutex // orders enter and release
	users sync.WaitGroup
}

// take opens the queue. The node's lock is held.
func (q *Queue) take() {
	n := q.node
	h := &holding{node: n, opened: make(chan struct{}), doubt: make(chan struct{}, 1), closed: make(chan struct{})}
	h.seen.Store(&roster.Entry{Held: true, Problem: "the queue is starting"})
	defer close(h.opened)
	opts := n.opts.Options
	opts.OnPhase = func(phase durable.Phase) {
		h.served.CompareAndSwap(false, phase == durable.Serving)
		h.deposed.CompareAndSwap(false, phase == durable.Deposed)
		h.stopped.CompareAndSwap(false, phase == durable.Stopped)
		if phase == durable.Deposed {
			n.nudge()
		}
		n.tasks.Go(h.inspect)
	}
	if opts.Clock = nil; !n.opts.Alone {
		opts.Clock, opts.Readers = clock{q}, func() int { return int(n.readers.Load()) }
	}
	var err error
	if h.local, err = durable.Open(n.conn, q.name, q.cfg, opts); err != nil {
		n.opts.Logger.Error("the queue cannot be opened", "queue", q.name, "cause", err)
		q.holdOff(roster.Touch)
		return
	}
	h.ctx, h.cancel = context.WithCancel(context.Background())
	q.holding = h
	n.metrics.owned.WithLabelValues(q.name).Set(1)
	n.metrics.takeovers.WithLabelValues(q.name).Inc()
	go func() {
		h.keep()
		n.nudge()
	}()
}

func (q *Queue) holdOff(d time.Duration) {
	q.notBefore = time.Now().Add(d)
	time.AfterFunc(d, q.node.nudge)
}

// keep closes the queue once the node has let go of it.
func (h *holding) keep() {
	defer close(h.closed)
	for h.ctx.Err() == nil {
		select {
		case <-h.doubt:
			// Should it fail, the queue is writing already, and that tells as much.
			_ = h.local.Confirm(h.ctx)
		case <-h.ctx.Done():
		}
	}
	idle := make(chan struct{})
	go func() {
		h.users.Wait()
		close(idle)
	}()
	select {
	case <-idle:
	case <-time.After(grace):
	}
	h.local.Close()
}

func (h *holding) release() {
	h.gate.Lock()
	defer h.gate.Unlock()
	h.cancel()
}

// enter reports whether the queue may be used. If so, leave must follow.
func (h *holding) enter() bool {
	h.gate.RLock()
	defer h.gate.RUnlock()
	if h.ending() {
		return false
	}
	h.users.Add(1)
	return true
}

func (h *holding) leave() { h.users.Done() }

func (h *holding) ending() bool { return h.ctx.Err() != nil }

// bound returns a context that also ends when the node begins to let go.
func (h *holding) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(h.ctx, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// inspect asks the queue whether it can accept a job, and tells the node if the
// answer is new. It may wait for the queue's lock or for the connection. A call
// that finds another under way has that one ask again, and returns at once.
func (h *holding) inspect() {
	if h.inspections.Add(1) > 1 {
		return
	}
	<-h.opened
	for asked := h.inspections.Load(); ; asked = h.inspections.Load() {
		// Unreadable is read first, so that the problem is the one that goes with it.
		entry := roster.Entry{Held: true, Serving: h.served.Load(), Unreadable: h.stopped.Load() && !h.node.opts.Alone}
		// A queue that is reading its stream again still has the format that it had.
		if format := cmp.Or(h.local.Format(), h.seen.Load().Format); format > durable.FirstFormat {
			entry.Format = format
		}
		if refusal, ok := errors.AsType[*queue.Error](h.local.Ready()); ok {
			entry.Problem = refusal.Detail
		} else {
			entry.Serving = true
		}
		if entry != *h.seen.Load() {
			h.seen.Store(new(entry))
			h.node.nudge()
		}
		if h.inspections.CompareAndSwap(asked, 0) {
			return
		}
	}
}

// entry is what the node reports of the queue. The node's lock is held.
func (q *Queue) entry() roster.Entry {
	entry, u := q.holding.entry(), &q.unreadable
	switch {
	case u.waiting != nil:
		return roster.Entry{Held: entry.Held, Problem: u.problem, Unreadable: true}
	case u.problem != "" && entry.Held && !entry.Serving:
		entry.Problem = u.problem // until the next try has shown otherwise
	}
	return entry
}

// entry is what the node reports of a holding, which may be nil.
func (h *holding) entry() roster.Entry {
	switch {
	case h == nil:
		return roster.Entry{}
	case h.ending():
		return roster.Entry{Held: true, Problem: moving, Format: h.seen.Load().Format}
	}
	return *h.seen.Load()
}

// reap forgets a holding that has closed, and a queue that has been removed. The node's lock is held.
func (q *Queue) reap() {
	n := q.node
	if q.holding != nil {
		select {
		case <-q.holding.closed:
			q.holding = nil
			n.metrics.owned.WithLabelValues(q.name).Set(0)
		default:
			return
		}
	}
	if q.removing {
		delete(n.queues, q.name)
		n.metrics.forget(q.name)
		q.setRoute(&route{refusal: errClosed})
		close(q.removed)
	}
}

// review takes the queue or lets go of it. The node's lock is held.
func (q *Queue) review(now time.Time, doubt bool) {
	n, h := q.node, q.holding
	wanted := !q.removing && n.roster.ShouldHold(q.name)
	q.noteWriters()
	q.reviewUnreadable()
	switch {
	case h == nil:
		if wanted && !now.Before(q.notBefore) {
			q.take()
		}
	case h.ending():
	case h.entry().Unreadable:
		q.giveUp(h, h.entry().Problem)
	case h.deposed.Load() && !n.opts.Alone:
		q.holdOff(roster.Interval) // time to hear from whoever has it
		h.release()
	case !wanted:
		if heir := n.roster.Heir(q.name); heir != nil && heir != n.roster.Self {
			n.opts.Logger.Info("handing the queue over", "queue", q.name, "to", heir.Name)
		}
		h.release()
	case doubt:
		wake.Nudge(h.doubt)
	}
}
