package cluster

import (
	"context"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/internal/wire"
)

const (
	// The stream of a queue that cannot be read is looked at this often, to see whether it has been repaired.
	lookEvery = time.Second
	// It is also read again after firstRetry, and then after twice as long each time, up to lastRetry.
	firstRetry = 15 * time.Second
	lastRetry  = time.Hour
)

// unreadable says that this node has let go of a queue whose log it cannot read.
type unreadable struct {
	problem string // empty if it has not
	// waiting is set while the node makes no bid for the queue, and ends the wait.
	waiting context.CancelFunc
	retry   time.Duration // the length of the last wait
}

// giveUp lets go of a queue that has stopped, so that a node which can read it may take it. The node's lock is held.
func (q *Queue) giveUp(h *holding, problem string) {
	n, u := q.node, &q.unreadable
	ctx, cancel := context.WithCancel(q.hooksCtx)
	u.problem, u.waiting, u.retry = problem, cancel, min(max(firstRetry, 2*u.retry), lastRetry)
	h.release()
	retry := u.retry
	n.tasks.Go(func() {
		defer cancel()
		for q.awaitChange(ctx, retry) {
			n.mu.Lock()
			// The stream of a queue that a newer release is serving changes all the time.
			if n.roster.Holder(q.name) == nil && ctx.Err() == nil {
				q.bidAgain()
			}
			n.mu.Unlock()
		}
	})
}

// bidAgain ends the wait. The node's lock is held.
func (q *Queue) bidAgain() {
	q.unreadable.waiting()
	q.unreadable.waiting = nil
	q.node.nudge()
}

// reviewUnreadable ends the wait once a node that reads no more than this one serves the queue. The node's lock is held.
func (q *Queue) reviewUnreadable() {
	r, u := q.node.roster, &q.unreadable
	if u.problem == "" {
		return
	}
	other := r.Holder(q.name)
	if q.holding.entry().Serving || other != nil && other.Queues[q.name].Serving && other.Reads <= r.Self.Reads {
		if u.waiting != nil {
			q.bidAgain()
		}
		*u = unreadable{}
	}
}

// awaitChange returns once the queue's stream has changed and come to rest, or
// the given time has passed. It reports false if ctx ends first.
func (q *Queue) awaitChange(ctx context.Context, most time.Duration) bool {
	type state struct {
		created           int64
		first, last, held uint64
	}
	var first, last *state
	for deadline := time.Now().Add(most); time.Now().Before(deadline); {
		var now state // zero for a stream that has been deleted
		stream, err := q.node.js.Stream(ctx, wire.Stream(q.node.opts.Namespace, q.name))
		if err == nil {
			info := stream.CachedInfo()
			now = state{info.Created.UnixNano(), info.State.FirstSeq, info.State.LastSeq, info.State.Msgs}
		}
		if first == nil {
			first = &now
		} else if now != *first && now == *last {
			break
		}
		last = &now
		if !wake.Sleep(ctx, lookEvery) {
			break
		}
	}
	return ctx.Err() == nil
}
