package cluster

import (
	"context"
	"time"

	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/cluster/roster"
)

// A review walks every queue, and a report lists every queue. So a pause follows
// each, in which the changes of many queues gather. Beats do not wait for it.
const (
	gather         = 5 * time.Millisecond
	gatherPerQueue = 20 * time.Microsecond
)

// run is the one goroutine that acts on the roster. It never waits for a
// connection or for a queue's lock, and neither does anyone who holds n.mu.
func (n *Node) run(ctx context.Context) {
	defer close(n.stopped)
	beats := time.NewTicker(roster.Interval)
	beats.Stop() // until there is a channel to beat on
	defer beats.Stop()
	var paused <-chan time.Time
	for tuned, idle, beat, due := false, false, false, true; ; {
		if beat && idle || due && paused == nil {
			m, walked := n.review(idle, beat)
			pause := gatherPerQueue * time.Duration(walked)
			if m != nil && m.Report != nil {
				pause = max(gather, gatherPerQueue*time.Duration(len(m.Report.Queues)))
			}
			if m != nil {
				n.outbox <- m
				idle, beat = false, false
			}
			if pause >= time.Millisecond {
				paused = time.After(min(pause, roster.Interval))
			}
			due = false
		}
		select {
		case <-n.idle:
			if !tuned {
				beats.Reset(roster.Interval)
			}
			tuned, idle, beat, due = true, true, beat || !tuned, true
		case <-beats.C:
			beat, due = true, true
			n.tasks.Go(n.inspectAll)
		case <-n.wake:
			due = true
		case <-paused:
			paused = nil
		case <-ctx.Done():
			return
		}
	}
}

// inspectAll asks each open queue whether it can accept a job. It may get stuck
// on one, and then the next beat's call passes that one by.
func (n *Node) inspectAll() {
	for _, q := range n.all() {
		if h := q.route.Load().holding; h != nil {
			h.inspect()
		}
	}
}

// review acts on what has changed. It returns how many queues it has walked
// and, with speak, what there is to broadcast.
func (n *Node) review(speak, beat bool) (m *roster.Message, walked int) {
	changed := n.stirred.Swap(false)
	n.mu.Lock()
	defer n.mu.Unlock()
	now, r := time.Now(), n.roster
	joined := n.opts.Alone || r.Joined(now) && (r.Self.Joined || now.Sub(n.foreignAt) > roster.Touch)
	if r.Self.Joined && !joined {
		n.opts.Logger.Warn("this node has been out of touch with the others, and lets go of its queues to join them afresh")
	}
	if r.Changed() || changed || joined != r.Self.Joined {
		n.reviewQueues(now, joined)
		walked = len(n.queues)
	}
	n.inTouchUntil.Store(new(r.InTouchUntil()))
	if speak {
		m = r.Speak(now, n.wall(), beat)
	}
	return m, walked
}

// reviewQueues opens and closes queues as the roster says.
func (n *Node) reviewQueues(now time.Time, joined bool) {
	r := n.roster
	for _, q := range n.queues {
		q.reap()
	}
	r.Update(n.report(joined))
	n.readers.Store(int64(r.Readers()))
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
		Name: n.opts.Name, Config: n.opts.Config, Joined: joined, Leaving: n.leaving, Reads: durable.NewestFormat,
		Queues: make(map[string]roster.Entry, len(n.queues)),
	}
	for name, q := range n.queues {
		report.Queues[name] = q.entry()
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
