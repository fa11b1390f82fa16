package cluster

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

func TestNoCallFailsInARollingRestart(t *testing.T) {
	r := newRig(t, fast())
	owner, other := r.pair()
	var through atomic.Pointer[Queue]
	var using sync.RWMutex // as a server answers what is under way before it closes
	var accepted, done atomic.Int64
	var load sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	through.Store(other)
	for range 4 {
		load.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(time.Millisecond) {
				using.RLock()
				q := through.Load()
				err := errors.Join(q.Reach(t.Context()), q.Submit(t.Context(), queue.Submission{})[0].Err)
				accepted.Add(1)
				jobs, pullErr := q.Pull(t.Context(), durable.Pull{Max: 1, Wait: time.Minute})
				for _, job := range jobs {
					refusals, settleErr := q.Settle(t.Context(), queue.Settlement{Lease: job.Lease, Outcome: queue.OutcomeDone})
					err = errors.Join(append(refusals, err, settleErr)...)
					done.Add(1)
				}
				using.RUnlock()
				if err = errors.Join(err, pullErr); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for range 3 {
		before := done.Load()
		owner.node.Close()
		r.await("the heir to serve", func() bool { return owns(other) && (done.Load() > before+20 || t.Failed()) })
		owner, other = other, r.start(0)
		using.Lock()
		through.Store(other)
		using.Unlock()
	}
	stop()
	load.Wait()
	same(t, done.Load(), accepted.Load())
	same(t, owner.Status().Counts, queue.Counts{})
}

func TestAWaitGoesOnWithTheNextOwner(t *testing.T) {
	r := newRig(t, fast())
	owner, other := r.pair()
	var waits sync.WaitGroup
	waits.Go(func() {
		jobs, err := owner.Pull(t.Context(), durable.Pull{Max: 1, Wait: time.Minute})
		if len(jobs) != 1 {
			t.Errorf("pulled %v: %v", jobs, err)
		}
	})
	r.await("the pull", func() bool { return r.waitingPulls() == 1 })
	owner.node.Leave()
	r.await("the hand-over", func() bool { return owns(other) })
	r.submit(other, queue.Submission{})
	waits.Wait()
}

func TestThePaceHoldsWhateverTheHeirsClockSays(t *testing.T) {
	const gap = 2 * time.Second
	for name, there := range map[string]bool{"an heir that was there": true, "an heir that came later": false} {
		for _, skew := range []time.Duration{time.Hour, -time.Hour} {
			t.Run(name+"/"+skew.String(), func(t *testing.T) {
				r := newRig(t, config(1, gap))
				owner := r.start(0)
				var heir *Queue
				if there {
					heir = r.start(skew)
				}
				r.submit(owner, queue.Submission{}, queue.Submission{})
				before := time.Now()
				first := r.pull(owner)
				if owner.node.Close(); heir == nil {
					heir = r.start(skew)
				}
				if second := r.pull(heir); second.ID == first.ID || time.Since(before) < gap-10*time.Millisecond {
					t.Errorf("%v after the first job came %+v", time.Since(before), second)
				}
				r.settle(heir, queue.Settlement{Lease: first.Lease, Outcome: queue.OutcomeDone})
			})
		}
	}
}

// With NATS's clock of no help, as when its leader's is wrong too, the writer's own is believed.
func TestTheWritersClockIsKnownAfterItHasGone(t *testing.T) {
	r := newRig(t, fast())
	owner, heir := r.start(-time.Hour), r.start(0)
	heir.node.mu.Lock()
	writer := heir.writers[0]
	heir.node.mu.Unlock()
	owner.node.conn.Close()
	ahead := time.Now().Add(-time.Hour + time.Minute)
	if since := must(clock{heir}.Since(t.Context(), ahead)); writer.Name != "n0" || since > -30*time.Second || since < -90*time.Second {
		t.Errorf("it is %v since an instant a minute ahead of %s", since, writer.Name)
	}
}

func TestAHookRunsOnlyOnTheOwner(t *testing.T) {
	r := newRig(t, fast())
	owner, other := r.pair()
	events := make(chan string, 9)
	hook := func(name string) func(context.Context, *durable.Queue) {
		return func(ctx context.Context, local *durable.Queue) {
			same(t, local.Ready(), nil)
			events <- name + " begins"
			<-ctx.Done()
			events <- name + " ends"
		}
	}
	stop := other.WhileOwned(hook("heir"))
	owner.WhileOwned(hook("owner"))
	same(t, <-events, "owner begins")
	owner.node.Leave()
	same(t, []string{<-events, <-events}, []string{"owner ends", "heir begins"})
	stop()
	same(t, len(events), 1)
}

func TestQueuesComeChangeAndGoAtRunTime(t *testing.T) {
	r := newRig(t, config(1, time.Hour))
	owner, other := r.pair()
	r.submit(other, queue.Submission{}, queue.Submission{})
	r.pull(other)
	same(t, errors.Join(owner.Reconfigure(fast()), other.Reconfigure(fast())), nil)
	r.pull(other)
	if _, err := owner.node.Add("q", fast()); err == nil || owner.Reconfigure(queue.Config{}) == nil {
		t.Error("a queue was added twice, or given no rate")
	}

	r.submit(must(other.node.Add("extra", fast())), queue.Submission{})
	same(t, must(owner.node.Add("extra", fast())).Status().Counts.Queued, 1)

	owner.Close()
	if err := owner.Submit(t.Context(), queue.Submission{})[0].Err; !errors.Is(err, queue.ErrUnavailable) {
		t.Errorf("a closed queue answered %v", err)
	}
	r.await("the node that still has the queue to serve it", func() bool { return owns(other) })
	again := must(owner.node.Add("q", fast()))
	r.await("the queue to be back", func() bool { return again.Status().Counts.Active == 2 })
}

func TestAnOwnerThatIsFencedOutTakesItsQueueBack(t *testing.T) {
	r := newRig(t, fast())
	owner := r.start(0)
	intruder := must(durable.Open(r.servers.Connect(), "q", fast(), durable.Options{Logger: slog.New(slog.DiscardHandler)}))
	r.await("the intruder", func() bool { return intruder.Submit(t.Context(), queue.Submission{})[0].Err == nil })
	intruder.Close()
	r.start(0) // whoever is new may have been that intruder
	r.pull(owner)
}

func TestANodeThatIsAloneSendsNothingOfItsOwn(t *testing.T) {
	t.Parallel()
	conn := natstest.Start(t).Connect()
	n := must(Join(conn, Options{Alone: true}))
	defer n.Close()
	r, q := &rig{t: t}, must(n.Add("q", fast()))
	r.await("the queue", func() bool { return q.Ready() == nil })
	before := conn.Stats().OutMsgs
	time.Sleep(1200 * time.Millisecond) // two beats
	same(t, conn.Stats().OutMsgs, before)
}

func TestANodeTakesNoQueueBesideAnotherProtocol(t *testing.T) {
	r := newRig(t, fast())
	conn := r.servers.Connect()
	n := must(Join(conn, Options{}))
	defer n.Close()
	q := must(n.Add("q", fast()))
	for range 15 {
		same(t, conn.PublishRequest("sluice.cluster.all", "sluice.cluster.node.x.1.0", []byte{2}), nil)
		time.Sleep(100 * time.Millisecond)
	}
	if q.Ready() == nil {
		t.Error("the node took the queue")
	}
	r.await("the queue, once the other has gone", func() bool { return q.Ready() == nil })
}
