package cluster

import (
	"context"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/shaper/internal/cluster/peer"
	"github.com/sluice/sluice/shaper/internal/cluster/roster"
)

// locateAgain is the pause before NATS is asked again where the namespace is.
const locateAgain = 50 * time.Millisecond

// broadcast is the one goroutine that sends on the channel, so that no other
// waits for the connection on the node's behalf. It opens the channel first, and
// signals n.idle whenever it can take a message.
func (n *Node) broadcast(ctx context.Context) {
	for reported := ""; ; {
		err := n.tune(ctx)
		if err == nil {
			break
		}
		if ctx.Err() == nil && err.Error() != reported {
			reported = err.Error()
			n.mu.Lock()
			n.notJoined = reported
			n.mu.Unlock()
			n.nudge()
			if n.conn.IsConnected() {
				n.opts.Logger.Warn("this node cannot look for the others, and will keep trying", "cause", err)
			}
		}
		if !wake.Sleep(ctx, locateAgain) {
			return
		}
	}
	for {
		wake.Nudge(n.idle)
		select {
		case m := <-n.outbox:
			n.say(m)
		case <-ctx.Done():
			return
		}
	}
}

// tune finds the subjects on which the namespace's nodes meet, and listens there.
func (n *Node) tune(ctx context.Context) error {
	domain, scoped, err := n.opts.Storage.Locate(ctx)
	if err != nil {
		return err
	}
	prefix := n.opts.Namespace + ".cluster"
	if scoped {
		prefix += ".domain." + domain
	}
	n.domain = &domain
	n.line, err = peer.Open(n.opts.Calls, prefix, n.id, server{n})
	if err != nil {
		n.line = nil
		return err
	}
	n.channel, err = peer.Tune(n.conn, prefix, n.id, n.hear, n.hearForeign)
	if err != nil {
		n.line.Close()
		n.line, n.channel = nil, nil
		return err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.notJoined = "this node is joining the others, for which it must hear itself on the subject " + prefix + ".all"
	n.stirred.Store(true)
	return nil
}

func (n *Node) say(m *roster.Message) {
	m.Domain = n.domain
	_ = n.channel.Say(encode(m)) // the next beat shows the others what they missed
}

func (n *Node) hear(from string, data []byte) {
	var m roster.Message
	if decoding.Unmarshal(data, &m) != nil {
		return
	}
	if m.Domain != nil && *m.Domain != *n.domain {
		return // across a leaf link, with streams of its own
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.roster.Hear(time.Now(), from, &m)
	n.readers.Store(int64(n.roster.Readers())) // at once, as the review may be some way off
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
