package cluster

import (
	"context"
	"errors"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/cluster/peer"
)

const (
	// patience is how long a call waits for an owner. It outlasts the silence after which one is replaced.
	patience = 5 * time.Second
	// askAgain is the pause before a call is repeated along the same route.
	askAgain = 100 * time.Millisecond
	// Jobs that were held up on their way would reach their consumers in a bunch,
	// so a pull gives them back: once if it took stale, and always if it took rotten.
	stale  = 100 * time.Millisecond
	rotten = 2 * time.Second
)

// A method is something that a queue's owner does.
type method[In, Out any] struct {
	name string // sent, so it never changes
	run  func(ctx context.Context, local *durable.Queue, in In) (Out, error)
	// once says that a call which may have taken effect must not be repeated.
	once bool
	// waits says that a call is interrupted when the queue moves, and made again.
	waits bool
	// shorten, if set, takes the time already spent off a call that is made again.
	shorten func(in In, spent time.Duration) In
	// complete, if set, adds to an answer what the owner knows beside the queue itself.
	complete func(q *Queue, out Out) Out
	// undo, if set, returns what takes back an answer that reaches nobody, or nil.
	undo func(q *Queue, out Out) func()
}

// A miss is a call that the next owner, or the same one later, may be able to answer.
type miss struct{ refusal *queue.Error }

func (m miss) Error() string { return m.refusal.Error() }

var errMoving = miss{queue.ErrUnavailable.Withf("%s", moving)}

// call has the owner run the method, wherever that is.
func (m *method[In, Out]) call(ctx context.Context, q *Queue, in In) (out Out, err error) {
	r := q.route.Load()
	if r.here && q.node.opts.Alone {
		return m.runOn(ctx, q, r.holding, in)
	}
	var giveUp time.Time
	var last *route
	picky := true
	for began, next := time.Now(), in; ; r = q.route.Load() {
		out, err = m.try(ctx, q, r, next, &picky)
		missed, ok := errors.AsType[miss](err)
		if !ok {
			return out, err
		}
		// A call that waits may see several owners go, and has patience for each.
		if last == nil || m.waits && r != last && r.owner != "" {
			giveUp, last = time.Now().Add(patience), r
		}
		pause := min(askAgain, time.Until(giveUp))
		if r.owner == "" {
			pause = min(time.Until(giveUp), time.Until(r.waitUntil))
		}
		if pause <= 0 {
			return out, missed.refusal.Withf("%s (a request waits %v at most for the queue's owner)", missed.refusal.Detail, patience)
		}
		select {
		case <-r.replaced:
		case <-time.After(pause):
		case <-ctx.Done():
			return out, ctx.Err()
		}
		if m.shorten != nil {
			next = m.shorten(in, time.Since(began))
		}
	}
}

// try makes the call once. picky says that a stale answer is refused, and is cleared if one is.
func (m *method[In, Out]) try(ctx context.Context, q *Queue, r *route, in In, picky *bool) (out Out, err error) {
	n := q.node
	if r.here && n.inTouch() {
		return m.runHere(ctx, q, r, in)
	}
	if err := n.connected(); err != nil {
		return out, err
	}
	if r.here {
		return out, miss{errOutOfTouch}
	}
	if r.to == "" {
		return out, miss{r.refusal}
	}
	n.metrics.forwarded.Inc()
	answer, err := n.line.Call(ctx, r.to, encode(request[In]{Queue: q.name, Method: m.name, In: in}))
	if errors.Is(err, peer.ErrUnsent) || errors.Is(err, peer.ErrLost) {
		refusal := queue.ErrUnavailable.Withf("the queue is owned by the node %s, and %v", r.owner, err)
		if m.once && errors.Is(err, peer.ErrLost) {
			return out, refusal
		}
		return out, miss{refusal}
	}
	if err != nil {
		return out, err
	}
	var reply response[Out]
	if err := decoding.Unmarshal(answer.Data, &reply); err != nil {
		answer.Refuse()
		return out, queue.ErrUnavailable.Withf("the answer of the node %s cannot be read: %v", r.owner, err)
	}
	if m.undo != nil && m.undo(q, reply.Out) != nil && (answer.Transit > rotten || *picky && answer.Transit > stale && answer.Transit > q.spacing()) {
		*picky = false
		answer.Refuse()
		return out, miss{queue.ErrUnavailable.Withf("the answer of the node %s took %v to arrive", r.owner, answer.Transit)}
	}
	answer.Take()
	if reply.Missed && reply.Error != nil {
		return out, miss{reply.Error}
	}
	return reply.Out, errorOf(reply.Error)
}

// spacing returns the configured time between two jobs of a key. A shorter delay
// bunches nothing, and a job that is given back would wait that long again.
func (q *Queue) spacing() (longest time.Duration) {
	q.node.mu.Lock()
	defer q.node.mu.Unlock()
	rates := []algorithms.Rate{q.cfg.Rate}
	if q.cfg.PerKey != nil {
		rates = append(rates, q.cfg.PerKey.Rate)
	}
	for _, rate := range rates {
		if rate.N > 0 {
			longest = max(longest, rate.Period/time.Duration(rate.N))
		}
	}
	return longest
}

// runHere runs the method if this node owns the queue.
func (m *method[In, Out]) runHere(ctx context.Context, q *Queue, r *route, in In) (out Out, err error) {
	h := r.holding
	if !q.node.inTouch() {
		return out, miss{errOutOfTouch}
	}
	if !r.here || h.deposed.Load() || !h.enter() {
		return out, errMoving
	}
	defer h.leave()
	running := ctx
	if m.waits {
		var cancel context.CancelFunc
		running, cancel = h.bound(ctx)
		defer cancel()
	}
	out, err = m.runOn(running, q, h, in)
	interrupted := errors.Is(err, queue.ErrUnavailable) || errors.Is(err, context.Canceled)
	if interrupted && !m.once && ctx.Err() == nil && (h.ending() || h.deposed.Load()) {
		err = errMoving
	}
	return out, err
}

func (m *method[In, Out]) runOn(ctx context.Context, q *Queue, h *holding, in In) (Out, error) {
	out, err := m.run(ctx, h.local, in)
	if m.complete != nil {
		out = m.complete(q, out)
	}
	return out, err
}
