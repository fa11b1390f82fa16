package durable

// These tests run in real time, on real servers.

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// eventually polls, because readiness is a question and not an event.
func eventually(t *testing.T, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatal(err)
		}
	}
}

func queueName(t *testing.T) string  { return t.Name()[strings.LastIndex(t.Name(), "/")+1:] }
func streamName(t *testing.T) string { return wire.Stream(wire.DefaultNamespace, queueName(t)) }

// beginReal opens the queue that is named after the test.
func beginReal(t *testing.T, nc *nats.Conn, cfg queue.Config) *driver {
	t.Helper()
	q, err := Open(nc, queueName(t), cfg, Options{Logger: slog.New(slog.NewTextHandler(t.Output(), nil))})
	d := &driver{t: t, q: q}
	d.must(err)
	t.Cleanup(q.Close)
	return d
}

func openReal(t *testing.T, nc *nats.Conn, cfg queue.Config) *driver {
	t.Helper()
	d := beginReal(t, nc, cfg)
	eventually(t, d.q.Ready)
	return d
}

func (d *driver) awaitProblem(saying string) {
	d.t.Helper()
	eventually(d.t, func() error {
		if problem := d.q.Status().Problem; !strings.Contains(problem, saying) {
			return fmt.Errorf("the problem is %q, want one saying %q", problem, saying)
		}
		return nil
	})
}

// A crowd submits jobs without pause, and notes those that are accepted.
type crowd struct {
	accepted sync.Map // bodies by id
	count    atomic.Int64
	stop     func()
}

func (d *driver) crowd(senders int) *crowd {
	var stopped atomic.Bool
	var running sync.WaitGroup
	c := &crowd{stop: func() { stopped.Store(true); running.Wait() }}
	d.t.Cleanup(c.stop)
	for sender := range senders {
		running.Go(func() {
			for i := 0; !stopped.Load(); i++ {
				text := fmt.Sprint(sender, "-", i)
				switch a := d.offer(body(text)); {
				case a.Err == nil:
					c.accepted.Store(a.Job.ID, text)
					c.count.Add(1)
				case errors.Is(a.Err, queue.ErrUnavailable):
					time.Sleep(5 * time.Millisecond)
				default:
					d.t.Errorf("a submission got the error %v", a.Err)
					return
				}
			}
		})
	}
	return c
}

func (c *crowd) awaitMore(t *testing.T) {
	t.Helper()
	want := c.count.Load() + 100
	eventually(t, func() error {
		if c.count.Load() < want {
			return errors.New("no more jobs are accepted")
		}
		return nil
	})
}

// allLeave checks that each accepted job leaves d once, with its body.
func (c *crowd) allLeave(d *driver) {
	d.t.Helper()
	bodies := make(map[string]bool)
	for _, j := range d.drain(d.q.Status().Counts.Queued, queue.OutcomeDone) {
		equal(d.t, "job "+string(j.Body)+" left before", bodies[string(j.Body)], false)
		bodies[string(j.Body)] = true
		if c.accepted.CompareAndDelete(j.ID, string(j.Body)) {
			c.count.Add(-1)
		}
	}
	equal(d.t, "accepted jobs that are lost", c.count.Load(), 0)
}

// Most of the time here is spent waiting for elections, so the three parts run
// at once whatever -parallel allows.
func TestOnRealServers(t *testing.T) {
	t.Parallel()
	var parts sync.WaitGroup
	defer parts.Wait()
	part := func(name string, start func(testing.TB, ...func(*server.Options)) *natstest.Cluster, test func(*testing.T, *natstest.Cluster)) {
		parts.Go(func() { t.Run(name, func(t *testing.T) { test(t, start(t)) }) })
	}
	part("one", natstest.Start, func(t *testing.T, c *natstest.Cluster) {
		testWhileTheServersRun(t, c)
		t.Run("restart", func(t *testing.T) { testTheServersStopAndStart(t, c) })
	})
	part("three", natstest.StartCluster, func(t *testing.T, c *natstest.Cluster) {
		testWhileTheServersRun(t, c)
		t.Run("leader", func(t *testing.T) { testTheLeaderOfTheStreamStops(t, c) })
	})
	part("three_restart", natstest.StartCluster, testTheServersStopAndStart)
}

func testWhileTheServersRun(t *testing.T, c *natstest.Cluster) {
	nc, other := c.Connect(), c.Connect()
	t.Run("overfill", func(t *testing.T) { testSendersOverfillAPausedQueue(t, nc) })
	t.Run("fence", func(t *testing.T) { testASecondOwnerStopsAnIdleFirst(t, nc, other) })
	t.Run("busy_fence", func(t *testing.T) { testASecondOwnerStopsABusyFirst(t, nc, other) })
	t.Run("large_log", func(t *testing.T) { testALargeLogIsReadBackAndGivenBack(t, nc) })
}

func testSendersOverfillAPausedQueue(t *testing.T, nc *nats.Conn) {
	cfg := paced("10/s")
	cfg.Capacity = 500
	d := openReal(t, nc, cfg)
	d.setPaused(true)
	var accepted, full atomic.Int64
	var senders sync.WaitGroup
	for range 20 {
		senders.Go(func() {
			for range 50 {
				if err := d.offer(body("x")).Err; err == nil {
					accepted.Add(1)
				} else if errors.Is(err, queue.ErrQueueFull) {
					full.Add(1)
				}
			}
		})
	}
	senders.Wait()
	equal(t, "accepted", accepted.Load(), 500)
	equal(t, "refused", full.Load(), 500)
	d.q.Close()
	equal(t, "counts", openReal(t, nc, cfg).q.Status().Counts, queue.Counts{Queued: 500})
}

func testASecondOwnerStopsAnIdleFirst(t *testing.T, nc, other *nats.Conn) {
	first := openReal(t, nc, roomy(1_000))
	first.fill(10, body(""))
	second := openReal(t, other, roomy(1_000))
	refused(t, first.offer(body("")).Err, queue.ErrUnavailable, "taken the queue over")
	first.awaitProblem("has stopped")
	second.drain(10, queue.OutcomeDone)
	second.none(0)
}

func testASecondOwnerStopsABusyFirst(t *testing.T, nc, other *nats.Conn) {
	first := openReal(t, nc, roomy(1_000_000))
	c := first.crowd(8)
	c.awaitMore(t)
	second := openReal(t, other, roomy(1_000_000))
	first.awaitProblem("has stopped: another Sluice has taken the queue over")
	c.stop()
	c.allLeave(second)
}

func testALargeLogIsReadBackAndGivenBack(t *testing.T, nc *nats.Conn) {
	cfg := roomy(1_000_000)
	cfg.Keep.Finished = 0
	d := openReal(t, nc, cfg)
	d.submit(queue.Submission{Delay: 30 * units.Day})
	padding := strings.Repeat("x", 1_000)
	d.fill(30_000, body(padding))
	d.submit(body(strings.Repeat("y", int(cfg.MaxBody))))
	d.q.Close()

	d = openReal(t, nc, cfg)
	for i, j := range d.drain(30_000, queue.OutcomeDone) {
		equal(t, "body", string(j.Body), fmt.Sprintf("<%d>%s", i, padding))
	}
	equal(t, "the largest body", len(d.drain(1, queue.OutcomeDone)[0].Body), int(cfg.MaxBody))
	js, err := jetstream.New(nc)
	d.must(err)
	eventually(t, func() error {
		stream, err := js.Stream(t.Context(), streamName(t))
		if err == nil && stream.CachedInfo().State.Bytes > 2*quietSlack {
			return fmt.Errorf("the stream takes %d bytes", stream.CachedInfo().State.Bytes)
		}
		return err
	})
	d.q.Close()
	equal(t, "counts", openReal(t, nc, cfg).q.Status().Counts, queue.Counts{Scheduled: 1})
}

func testTheServersStopAndStart(t *testing.T, servers *natstest.Cluster) {
	nc := servers.Connect()
	d := openReal(t, nc, roomy(1_000_000))
	c := d.crowd(4)
	c.awaitMore(t)
	servers.Stop()
	refused(t, d.offer(body("refused")).Err, queue.ErrUnavailable, "")
	refused(t, d.q.Ready(), queue.ErrUnavailable, "")
	servers.Restart()
	c.awaitMore(t)
	c.stop()
	d.q.Close()
	c.allLeave(openReal(t, nc, roomy(1_000_000)))
}

func testTheLeaderOfTheStreamStops(t *testing.T, servers *natstest.Cluster) {
	d := openReal(t, servers.Connect(), roomy(1_000_000))
	c := d.crowd(4)
	c.awaitMore(t)
	servers.StopLeader(streamName(t))
	c.awaitMore(t)
	c.stop()
	eventually(t, d.q.Ready)
	c.allLeave(d)
}

func TestAQueueIsUnreadyWithoutNATS(t *testing.T) {
	t.Parallel()
	servers := natstest.Start(t)
	servers.Stop()
	nc := servers.Connect()
	d := beginReal(t, nc, paced("10/s"))
	d.awaitProblem("NATS cannot be reached")
	servers.Restart()
	eventually(t, d.q.Ready)
	d.submit(body(""))

	servers.Stop()
	d.awaitProblem("NATS cannot be reached") // though it is idle, and no append has failed
	servers.Restart()
	eventually(t, d.q.Ready)
	d.q.Close()
	names, err := Stored(t.Context(), nc, "")
	d.must(err)
	equal(t, "stored queues", strings.Join(names, " "), queueName(t))
}

func TestAnUnfitServerIsNamed(t *testing.T) {
	t.Parallel()
	for saying, change := range map[string]func(*server.Options){
		"has it enabled": func(o *server.Options) { o.JetStream = false },
		"max_payload":    func(o *server.Options) { o.MaxPayload = 64 * units.KiB },
	} {
		beginReal(t, natstest.Start(t, change).Connect(), paced("10/s")).awaitProblem(saying)
	}
}

func TestOpenNamesEveryProblem(t *testing.T) {
	t.Parallel()
	_, err := Open(nil, "a.b", queue.DefaultConfig(), Options{})
	if err == nil || !strings.Contains(err.Error(), "not a usable name") || !strings.Contains(err.Error(), "needs a rate") {
		t.Fatalf("got the error %v", err)
	}
}
