// Package cluster shares durable queues among the nodes on one NATS.
//
// Each queue has one owner, which runs it as a [durable.Queue]. A [Queue] has the
// same methods on every node, and passes a call on if the owner is elsewhere.
//
//   - Queues spread evenly over the live nodes, and as few as possible move when
//     one comes or goes.
//   - A call waits a few seconds for a queue that is changing owner. One that may
//     have reached the old owner is repeated only if that can do no harm.
//   - Jobs pulled for a caller that has left are given back.
//   - What package durable promises holds across a change of owner, whatever the
//     nodes believe of each other, and also if their clocks differ.
package cluster

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/cluster/peer"
	"github.com/sluice/sluice/shaper/internal/cluster/roster"
)

// linger is how long calls and answers already on their way are given when a node goes.
const linger = 100 * time.Millisecond

// Options describe a node. Every field is optional.
type Options struct {
	// Options are given to each queue that the node opens. Clock, Readers and OnPhase are the node's to set.
	durable.Options
	// Domain is the JetStream domain, and must be that of Storage if that is set.
	Domain string
	// Name is for people, and need not be unique. Default: a random id.
	Name string
	// Config is a digest of the node's configuration. Nodes whose digests differ say so.
	Config string
	// Alone says that no other node can exist. The node then opens its queues at
	// once, and sends nothing of its own.
	Alone bool
	// Calls carries the calls between nodes, so that they cannot delay the
	// streams. Default: the connection of the streams.
	Calls *nats.Conn
}

// A Node is one member of a cluster. It is safe for concurrent use.
type Node struct {
	opts    Options
	conn    *nats.Conn
	js      jetstream.JetStream
	wall    func() time.Time
	metrics *metrics
	id      string

	// These are set before the node first hears or says anything, and never if it is alone.
	domain  *string
	channel *peer.Channel
	line    *peer.Line

	outbox              chan *roster.Message // to be sent only after a signal on idle, so that it never blocks
	wake, idle, stopped chan struct{}
	stop                context.CancelFunc
	tasks               sync.WaitGroup
	closing             sync.Once
	stirred             atomic.Bool
	live                atomic.Int64
	readers             atomic.Int64 // the newest format that every live node reads
	inTouchUntil        atomic.Pointer[time.Time]

	mu        sync.Mutex // guards what follows, and each queue's ownership
	roster    *roster.Roster
	queues    map[string]*Queue
	leaving   bool
	notJoined string          // why the node takes no queue, while it has not joined
	foreignAt time.Time       // when a node with another protocol was last heard
	known     map[string]seen // the other nodes as they were last logged, by id
}

// Join starts a node and returns at once. conn need not be connected yet, must
// hear its own messages, and should not buffer any while it reconnects.
func Join(conn *nats.Conn, opts Options) (*Node, error) { return join(conn, opts, time.Now) }

func join(conn *nats.Conn, opts Options, wall func() time.Time) (n *Node, err error) {
	id := rand.Text()[:16]
	opts.Name, opts.Calls, opts.Logger = cmp.Or(opts.Name, id), cmp.Or(opts.Calls, conn), cmp.Or(opts.Logger, slog.Default())
	opts.Namespace = cmp.Or(opts.Namespace, wire.DefaultNamespace)
	if err := wire.CheckName(opts.Namespace); err != nil {
		return nil, err
	}
	n = &Node{
		opts: opts, conn: conn, wall: wall, id: id, roster: roster.New(id, time.Now()), queues: make(map[string]*Queue),
		wake: make(chan struct{}, 1), idle: make(chan struct{}, 1), outbox: make(chan *roster.Message, 1), stopped: make(chan struct{}),
		known: make(map[string]seen), notJoined: "this node is joining the others",
	}
	n.live.Store(1)
	n.roster.Self.Name = opts.Name
	if n.js, err = streams.Connect(conn, opts.Domain, jetstream.WithDefaultTimeout(3*time.Second)); err != nil {
		return nil, err
	}
	if opts.Storage == nil {
		n.opts.Storage, err = durable.NewStorage(conn, durable.StorageOptions{
			Namespace: opts.Namespace, Replicas: opts.Replicas, Domain: opts.Domain, Private: opts.Alone, Nodes: n.Live, Logger: opts.Logger,
		})
		if err != nil {
			return nil, err
		}
	}
	if n.metrics, err = newMetrics(opts.Metrics); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	n.stop = stop
	if !opts.Alone {
		n.tasks.Go(func() { n.broadcast(ctx) })
	}
	n.nudge()
	go n.run(ctx)
	return n, nil
}

// Add makes a queue one of the node's, and returns at once. Every node should
// add the same queues. cfg must not be changed afterwards.
func (n *Node) Add(name string, cfg queue.Config) (*Queue, error) {
	if err := n.check(name, &cfg); err != nil {
		return nil, err
	}
	q := newQueue(n, name, cfg)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.queues[name] != nil {
		return nil, fmt.Errorf("queue %q: the node has it already", name)
	}
	n.queues[name] = q
	n.metrics.owned.WithLabelValues(name).Set(0)
	if n.opts.Alone {
		q.take()
		q.reroute(time.Now())
	}
	n.nudge()
	return q, nil
}

// check refuses here what would otherwise fail only once the node owns the queue.
func (n *Node) check(name string, cfg *queue.Config) error {
	errs := []error{wire.CheckName(name)}
	for _, problem := range cfg.Problems() {
		errs = append(errs, problem)
	}
	if len(cfg.Budgets) > 0 && n.opts.Budgets == nil {
		errs = append(errs, errors.New("it has budgets, and the node has no Options.Budgets"))
	}
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("queue %q: %w", name, err)
	}
	return nil
}

// SetConfig replaces [Options.Config].
func (n *Node) SetConfig(digest string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.opts.Config = digest
	n.nudge()
}

// Live returns the number of live nodes, this one included.
func (n *Node) Live() int { return int(n.live.Load()) }

// Nodes describes the live nodes, by name.
func (n *Node) Nodes() []queue.NodeStatus {
	n.mu.Lock()
	defer n.mu.Unlock()
	var nodes []queue.NodeStatus
	for _, m := range n.roster.Members() {
		status := queue.NodeStatus{
			Name: m.Name, ID: m.ID, Self: m == n.roster.Self, State: "active", Queues: []string{},
			ConfigDiffers: m.Config != n.roster.Self.Config,
		}
		if m.Leaving {
			status.State = "leaving"
		} else if !m.Joined {
			status.State = "joining"
		}
		for name, entry := range m.Queues {
			if entry.Held {
				status.Queues = append(status.Queues, name)
			}
		}
		slices.Sort(status.Queues)
		nodes = append(nodes, status)
	}
	return nodes
}

// Leave begins to hand the node's queues to the others, and returns at once. It
// keeps those that nobody can take. Calls are still passed on.
func (n *Node) Leave() {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.leaving = true
	n.nudge()
}

// Close closes every queue and tells the others that the node has gone.
func (n *Node) Close() {
	n.closing.Do(func() {
		n.Leave()
		var closing sync.WaitGroup
		for _, q := range n.all() {
			closing.Go(q.Close)
		}
		closing.Wait()
		n.stop()
		<-n.stopped
		n.tasks.Wait()
		n.metrics.unregister()
		if n.channel == nil {
			return
		}
		n.channel.Close()
		if n.say(&roster.Message{Gone: true}); n.Live() > 1 {
			time.Sleep(linger)
		}
		n.line.Close()
		for _, conn := range []*nats.Conn{n.conn, n.opts.Calls} {
			if conn.IsConnected() {
				_ = conn.FlushTimeout(time.Second) // or the others find out by its silence
			}
		}
	})
}

func (n *Node) all() []*Queue {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Collect(maps.Values(n.queues))
}

// nudge says that something on this node has changed.
func (n *Node) nudge() {
	n.stirred.Store(true)
	wake.Nudge(n.wake)
}

// inTouch reports whether the others still count this node as live.
func (n *Node) inTouch() bool {
	until := n.inTouchUntil.Load()
	return until == nil || until.IsZero() || time.Now().Before(*until)
}

// connected returns an error while NATS is known to be out of reach.
func (n *Node) connected() error {
	if n.opts.Accepting != nil {
		if err := n.opts.Accepting(); err != nil {
			return queue.ErrUnavailable.Withf("%v", err)
		}
	}
	return nil
}
