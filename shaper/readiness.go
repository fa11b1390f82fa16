package shaper

import (
	"context"
	"slices"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

const (
	// queuesWithin is how long a node that starts waits for its queues, or for NATS to be reached.
	queuesWithin = 5 * time.Second
	// joinWithin is how long it waits to join the other nodes, while it does reach NATS.
	joinWithin = 30 * time.Second

	startPoll = 20 * time.Millisecond
)

// startState is what decides whether a node has started.
type startState struct {
	connected, joined, queuesReady bool
}

// started reports whether a node that has listened for the given time should get
// traffic. A rolling update must not go on before the node has joined and can
// take over. Nor may a broken queue or an outage of NATS keep the gateway and the limits from it.
func (s startState) started(after time.Duration) bool {
	switch {
	case s.joined && s.queuesReady:
		return true
	case s.connected && !s.joined:
		return after >= joinWithin
	}
	return after >= queuesWithin
}

// awaitStart makes the node ready once it has started. It then stays so until it drains.
func (a *assembly) awaitStart(ctx context.Context) {
	// The state is read under locks, which a queue that is stuck may hold.
	defer time.AfterFunc(joinWithin, a.svc.MarkStarted).Stop()
	for began := time.Now(); !a.startState().started(time.Since(began)); {
		if !wake.Sleep(ctx, startPoll) {
			return
		}
	}
	a.svc.MarkStarted()
}

func (a *assembly) startState() startState {
	s := startState{connected: a.nats.logs.ready() == nil}
	s.joined = slices.ContainsFunc(a.node.Nodes(), func(n queue.NodeStatus) bool { return n.Self && n.State == "active" })
	s.queuesReady = s.joined && a.svc.Ready() == nil
	return s
}
