package cluster

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"net"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

// A stuckClock holds up whoever reads it while it is stuck. A queue reads its clock with its lock held.
type stuckClock struct {
	gate    sync.RWMutex
	waiting atomic.Int32
}

func (c *stuckClock) now() time.Time {
	if underQueueLock() {
		c.waiting.Add(1)
		c.gate.RLock()
		defer c.gate.RUnlock()
		c.waiting.Add(-1)
	}
	return time.Now()
}

func underQueueLock() bool {
	stack := make([]byte, 4*units.KiB)
	return bytes.Contains(stack[:runtime.Stack(stack, false)], []byte("durable.(*term).takeFrame"))
}

func TestBeatsGoOnWhileAReloadWaitsForAQueue(t *testing.T) {
	r := newRig(t, fast())
	clock := new(stuckClock)
	n := must(join(r.servers.Connect(), Options{Options: durable.Options{Logger: slog.New(slog.DiscardHandler)}}, clock.now))
	t.Cleanup(n.Close)
	q := must(n.Add("q", r.cfg))
	r.await("the queue", func() bool { return q.Ready() == nil })

	var stuck sync.WaitGroup
	defer stuck.Wait()
	clock.gate.Lock()
	defer clock.gate.Unlock()
	stuck.Go(func() { q.Submit(t.Context(), queue.Submission{}) })
	r.await("the queue's lock to be held", func() bool { return clock.waiting.Load() > 0 })
	stuck.Go(func() {
		cfg := fast()
		cfg.Rate = algorithms.Rate{N: 5, Period: time.Second}
		if err := q.Reconfigure(cfg); err != nil {
			t.Error(err)
		}
	})
	beats := must(r.servers.Connect().SubscribeSync("sluice.cluster.all"))
	for range 3 {
		if _, err := beats.NextMsg(10 * time.Second); err != nil {
			t.Fatal("the node has stopped beating: ", err)
		}
	}
	other := must(n.Add("other", r.cfg))
	r.await("another queue to be opened", func() bool { return other.route.Load().holding != nil })
}

// A stuckConn holds up writes while it is stuck, and with them all that needs the connection's lock.
type stuckConn struct {
	net.Conn
	gate    sync.RWMutex
	waiting atomic.Int32
}

func (c *stuckConn) Dial(network, address string) (_ net.Conn, err error) {
	c.Conn, err = new(net.Dialer).DialContext(context.Background(), network, address)
	return c, err
}

func (c *stuckConn) Write(data []byte) (int, error) {
	c.waiting.Add(1)
	c.gate.RLock()
	defer c.gate.RUnlock()
	c.waiting.Add(-1)
	return c.Conn.Write(data)
}

func TestANodeAnswersWhileAReloadWaitsForNATS(t *testing.T) {
	r := newRig(t, fast())
	conn := new(stuckConn)
	q := r.start(0, nats.SetCustomDialer(conn))

	var stuck sync.WaitGroup
	defer stuck.Wait()
	conn.gate.Lock()
	defer conn.gate.Unlock()
	r.await("a beat to be held up", func() bool { return conn.waiting.Load() > 0 })
	cfg := fast()
	cfg.Burst++
	stuck.Go(func() { _ = q.Reconfigure(cfg) }) // whether it succeeds in the end is not the point
	var reviewed atomic.Bool
	stuck.Go(func() {
		for !reviewed.Load() && !t.Failed() {
			q.node.Leave()
			q.node.mu.Lock()
			reviewed.Store(q.cfg.Burst == cfg.Burst && q.node.roster.Self.Leaving)
			q.node.mu.Unlock()
			time.Sleep(time.Millisecond)
		}
	})
	r.await("the node to act on a change", reviewed.Load)
}

func TestAReportLargerThanAMessageIsHeard(t *testing.T) {
	t.Parallel()
	const queues = 400
	r := &rig{t: t, servers: natstest.Start(t, natstest.Config(t, "max_payload: 20KB")), cfg: fast()}
	r.cfg.MaxBody = 100
	var nodes []*Node
	for range 2 {
		n := must(Join(r.servers.Connect(), Options{Options: durable.Options{Logger: slog.New(slog.DiscardHandler)}}))
		t.Cleanup(n.Close)
		for i := range queues {
			must(n.Add(fmt.Sprintf("%064d", i), r.cfg))
		}
		nodes = append(nodes, n)
	}
	r.await("the queues to be shared out", func() bool {
		seen := nodes[0].Nodes()
		return len(seen) == 2 && len(seen[0].Queues) == queues/2 && len(seen[1].Queues) == queues/2
	})
}
