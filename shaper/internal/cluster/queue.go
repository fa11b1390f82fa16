package cluster

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

const moving = "the queue is changing owner"

var (
	errClosed     = queue.ErrUnavailable.Withf("the queue is closed")
	errOutOfTouch = queue.ErrUnavailable.Withf("this node is out of touch with the others")
)

// A Queue is a queue as any node sees it. It is safe for concurrent use, and
// [durable.Queue] describes the methods that the two share.
type Queue struct {
	node   *Node
	name   string
	route  atomic.Pointer[route]
	source atomic.Pointer[queue.SourceStatus]

	hooks     sync.WaitGroup
	hooksCtx  context.Context
	stopHooks context.CancelFunc
	removed   chan struct{}

	reconfiguring sync.Mutex // orders the calls of Reconfigure

	// The node's lock guards these.
	cfg        queue.Config
	holding    *holding
	notBefore  time.Time // for taking it
	writers    writers
	removing   bool
	unreadable unreadable
}

// A route says where a queue's calls go. It is replaced, never changed.
type route struct {
	holding *holding // if this node has the queue open
	here    bool     // calls go to holding
	served  bool     // and it has read its stream, which a node that is alone does not wait for
	to      string   // or else to the node with this id, if any
	owner   string   // the name of either
	// refusal says why the queue cannot accept a job. It is nil if it can, or if here is set.
	refusal *queue.Error
	// waitUntil is how long calls wait for an owner, if there is none.
	waitUntil time.Time
	replaced  chan struct{}
}

func (r *route) moving() bool { return r.owner == "" || r.here && r.holding.ending() }

func newQueue(n *Node, name string, cfg queue.Config) *Queue {
	q := &Queue{node: n, name: name, cfg: cfg, removed: make(chan struct{})}
	q.hooksCtx, q.stopHooks = context.WithCancel(context.Background())
	q.setRoute(&route{refusal: queue.ErrUnavailable.Withf("the queue is starting"), waitUntil: time.Now().Add(patience)})
	return q
}

func (q *Queue) setRoute(next *route) {
	next.replaced = make(chan struct{})
	if old := q.route.Swap(next); old != nil {
		close(old.replaced)
	}
}

// reroute brings the route up to date. The node's lock is held.
func (q *Queue) reroute(now time.Time) {
	n, old := q.node, q.route.Load()
	next, mine, other := route{holding: q.holding}, q.entry(), n.roster.Holder(q.name)
	unreadable := n.roster.Unreadable(q.name)
	var problem string
	switch {
	case mine.Serving || n.opts.Alone && mine.Held && !q.holding.ending():
		next.here, next.served, next.owner = true, mine.Serving, n.opts.Name
	case other != nil && other.Queues[q.name].Serving:
		next.to, next.owner, problem = other.ID, other.Name, other.Queues[q.name].Problem
	case mine.Held:
		problem = cmp.Or(mine.Problem, moving)
	case other != nil:
		problem = cmp.Or(other.Queues[q.name].Problem, moving)
	case unreadable != "":
		problem = unreadable
	case !n.roster.Self.Joined:
		problem = n.notJoined
	default:
		problem = moving
	}
	if next.owner == "" && (!n.leaving && unreadable == "" || n.roster.Heir(q.name) != nil) {
		if next.waitUntil = old.waitUntil; old.owner != "" {
			next.waitUntil = now.Add(patience)
		}
	}
	if problem != "" {
		if next.refusal = old.refusal; old.refusal == nil || old.refusal.Detail != problem {
			next.refusal = queue.ErrUnavailable.Withf("%s", problem)
		}
	}
	if next.replaced = old.replaced; next != *old {
		q.setRoute(new(next))
	}
}

// Ready returns nil if the queue can accept a job through this node, room
// permitting, and otherwise a [queue.ErrUnavailable] that says why not. It sends
// nothing: what it knows of another owner is at most a beat old.
func (q *Queue) Ready() error {
	r := q.route.Load()
	if r.here && q.node.inTouch() {
		return r.holding.local.Ready()
	}
	if err := q.node.connected(); err != nil {
		return err
	}
	if !q.node.inTouch() {
		return errOutOfTouch
	}
	return errorOf(r.refusal)
}

// Reach is [Queue.Ready], but waits through a change of owner as a call would.
func (q *Queue) Reach(ctx context.Context) error {
	for {
		r := q.route.Load()
		err := q.Ready()
		if err == nil || q.node.connected() != nil || r == q.route.Load() && !r.moving() {
			return err
		}
		wait := time.Until(r.waitUntil)
		if r.owner != "" {
			wait = askAgain // for the route to show that this node is letting go
		}
		select {
		case <-r.replaced:
		case <-time.After(wait):
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// WhileOwned runs hook on a goroutine of its own each time this node comes to
// own the queue. Its context ends when the node begins to let go, and local is
// closed a quarter of a second later, whether or not hook has returned. Leases
// that are still open then can be settled through q.
//
// stop ends hook for good, and waits for it. So does [Queue.Close].
func (q *Queue) WhileOwned(hook func(ctx context.Context, local *durable.Queue)) (stop func()) {
	ctx, cancel := context.WithCancel(q.hooksCtx)
	stopped := make(chan struct{})
	q.hooks.Go(func() {
		defer close(stopped)
		var runs sync.WaitGroup
		defer runs.Wait()
		for last := (*holding)(nil); ctx.Err() == nil; {
			r := q.route.Load()
			if h := r.holding; r.served && h != last && h.enter() {
				last = h
				runs.Go(func() {
					defer h.leave()
					ctx, cancel := h.bound(ctx)
					defer cancel()
					hook(ctx, h.local)
				})
			}
			select {
			case <-r.replaced:
			case <-ctx.Done():
			}
		}
	})
	return func() {
		cancel()
		<-stopped
	}
}

// Reconfigure replaces the queue's configuration on this node. A queue follows
// that of its owner. cfg must not be changed afterwards.
func (q *Queue) Reconfigure(cfg queue.Config) error {
	if err := q.node.check(q.name, &cfg); err != nil {
		return err
	}
	q.reconfiguring.Lock()
	defer q.reconfiguring.Unlock()
	// The queue may wait for its own lock or for the connection, so the node's lock is not held meanwhile.
	old, h := q.swapConfig(cfg)
	if h == nil || h.ending() {
		return nil
	}
	err := h.local.Reconfigure(cfg)
	if err != nil {
		q.swapConfig(old)
	}
	return err
}

// swapConfig sets the configuration that the queue is next opened with. It
// returns the one before, and the holding that was opened with that, if any.
func (q *Queue) swapConfig(cfg queue.Config) (old queue.Config, h *holding) {
	q.node.mu.Lock()
	defer q.node.mu.Unlock()
	old, q.cfg = q.cfg, cfg
	return old, q.holding
}

// Close stops the queue's hooks, and removes it from this node. Its stream
// stays, and another node that has the queue takes it over.
func (q *Queue) Close() {
	q.stopHooks()
	q.hooks.Wait()
	q.node.mu.Lock()
	q.removing = true
	q.node.mu.Unlock()
	q.node.nudge()
	<-q.removed
}
