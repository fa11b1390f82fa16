package cluster

import (
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/shaper/internal/cluster/peer"
	"github.com/sluice/sluice/shaper/internal/cluster/roster"
)

// gather lets the changes of many queues share a report.
const gather = 5 * time.Millisecond

// run is the one goroutine that acts on the roster and broadcasts.
func (n *Node) run() {
	defer close(n.stopped)
	var beats <-chan time.Time
	if !n.opts.Alone {
		ticker := time.NewTicker(roster.Interval)
		defer ticker.Stop()
		beats = ticker.C
	}
	for beat := true; ; {
		if m := n.review(beat); m != nil && !n.opts.Alone {
			if n.say(m); m.Report != nil {
				time.Sleep(gather)
			}
		}
		select {
		case <-beats:
			beat = true
		case <-n.wake:
			beat = false
		case <-n.stop:
			return
		}
	}
}

func (n *Node) say(m *roster.Message) {
	_ = n.channel.Say(encode(m)) // the next beat shows the others what they missed
}

func (n *Node) hear(from string, data []byte) {
	var m roster.Message
	if decoding.Unmarshal(data, &m) != nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.roster.Hear(time.Now(), from, &m)
	wake.Nudge(n.wake)
}

func (n *Node) hearForeign(from string, version byte) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if time.Since(n.foreignAt) > roster.Touch {
		n.opts.Logger.Error("another node speaks another version of the cluster protocol; the one that came later takes no queue",
			"id", from, "theirs", version, "ours", peer.Version)
	}
	n.foreignAt = time.Now()
}

// review acts on what has changed, and returns what to broadcast.
func (n *Node) review(beat bool) *roster.Message {
	changed := n.stirred.Swap(false)
	if changed || beat {
		for _, q := range n.all() {
			// Off the lock, since it may wait for the connection.
			if h := q.route.Load().holding; h != nil && h.inspect() {
				changed = true
			}
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	now, r := time.Now(), n.roster
	joined := n.opts.Alone || r.Joined(now) && (r.Self.Joined || now.Sub(n.foreignAt) > roster.Touch)
	if r.Self.Joined && !joined {
		n.opts.Logger.Warn("this node has been out of touch with the others, and lets go of its queues to join them afresh")
	}
	if r.Changed() || changed || joined != r.Self.Joined {
		n.reviewQueues(now, joined)
	}
	n.inTouchUntil.Store(new(r.InTouchUntil()))
	return r.Speak(now, n.wall(), beat)
}

// reviewQueues opens and closes queues as the roster says.
func (n *Node) reviewQueues(now time.Time, joined bool) {
	r := n.roster
	for _, q := range n.queues {
		q.reap()
	}
	r.Update(n.report(joined))
	doubt := r.Doubt()
	for _, q := range n.queues {
		q.review(now, doubt)
	}
	r.Update(n.report(joined))
	n.noteMembers()
	for _, q := range n.queues {
		q.reroute(now)
	}
}

func (n *Node) report(joined bool) roster.Report {
	report := roster.Report{
		Name: n.opts.Name, Config: n.opts.Config, Joined: joined, Leaving: n.leaving,
		Queues: make(map[string]roster.Entry, len(n.queues)),
	}
	for name, q := range n.queues {
		report.Queues[name] = q.holding.entry()
	}
	return report
}

// seen is what has been logged of another node.
type seen struct {
	name    string
	differs bool
}

// noteMembers logs and counts the nodes that have come, gone or changed their configuration.
func (n *Node) noteMembers() {
	logger, differing := n.opts.Logger, 0
	for id, was := range n.known {
		if n.roster.Others[id] == nil {
			logger.Info("a node has gone", "node", was.name)
			delete(n.known, id)
			time.AfterFunc(2*linger, func() { n.line.GiveUp(id) })
		}
	}
	for id, m := range n.roster.Others {
		was, known := n.known[id]
		is := seen{m.Name, m.Config != n.opts.Config}
		if !known {
			logger.Info("a node has joined", "node", m.Name)
		}
		switch {
		case is.differs && !was.differs:
			logger.Warn("another node's configuration differs from this one's; each queue follows its owner's", "node", m.Name)
		case was.differs && !is.differs:
			logger.Info("another node's configuration agrees with this one's again", "node", m.Name)
		}
		if n.known[id] = is; is.differs {
			differing++
		}
	}
	n.live.Store(int64(1 + len(n.known)))
	n.metrics.nodes.Set(float64(n.Live()))
	n.metrics.differing.Set(float64(differing))
}
