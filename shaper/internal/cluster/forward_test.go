package cluster

import (
	"bytes"
	"context"
	"errors"
	"net"
	"reflect"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

func TestEveryMethodOfADurableQueueIsOffered(t *testing.T) {
	for method := range reflect.TypeFor[*durable.Queue]().Methods() {
		if method.Name == "Confirm" || method.Name == "Format" {
			continue // only an owner has use for these
		}
		ours := reflect.ValueOf(new(Queue)).MethodByName(method.Name)
		if !ours.IsValid() || ours.Type() != reflect.ValueOf(new(durable.Queue)).Method(method.Index).Type() {
			t.Errorf("Queue lacks %s", method.Name)
		}
	}
}

func same[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

func TestAnotherNodeAnswersAsTheOwnerDoes(t *testing.T) {
	r, ctx := newRig(t, fast()), t.Context()
	owner, other := r.pair()
	payload := queue.Payload{Body: []byte("\xff\x00"), ContentType: "a/b", Meta: map[string]string{"m": "v"}}
	sub := queue.Submission{Payload: payload, Key: "k", Cost: 3, Priority: queue.Low, IdempotencyKey: "once"}
	first := r.submit(other, sub, queue.Submission{Delay: time.Hour})[0]
	same(t, must(other.Repeats(ctx, []queue.Submission{sub, {IdempotencyKey: "new"}})), []bool{true, false})

	leased := r.pull(other)
	same(t, leased.Payload, payload)
	r.settle(other, queue.Settlement{Lease: leased.Lease, Outcome: queue.OutcomeFail, Error: "why", Result: []byte("r")})
	same(t, must(other.Await(ctx, first.ID)), must(owner.Job(ctx, first.ID)))

	// The empty key is a key, and an empty list selects nothing.
	same(t, other.SetPaused(ctx, queue.Target{Key: new("")}, true), nil)
	same(t, other.Override(ctx, queue.Target{Key: new("k")}, queue.Override{Rate: algorithms.Rate{N: 7, Period: time.Hour}}, false), nil)
	same(t, must(other.Purge(ctx, queue.Scope{IDs: []string{}})), 0)
	keys, _, err := other.Keys(ctx, durable.Page{})
	if err != nil || len(keys) != 2 || !keys[0].Paused || keys[1].Rate.N != 7 || other.Status().Paused {
		t.Errorf("the keys are %+v: %v", keys, err)
	}
	jobs, cursor, err := other.Jobs(ctx, durable.Page{Limit: 1})
	if err != nil || cursor == "" || jobs[0].LastError != "why" {
		t.Errorf("the page is %+v, %q: %v", jobs, cursor, err)
	}
	same(t, must(other.Replay(ctx, queue.Scope{})), 1)
	same(t, must(other.Cancel(ctx, first.ID)).State, queue.Cancelled)
	same(t, must(other.Purge(ctx, queue.Scope{Key: new("")})), 1)
	same(t, other.Status().Owner, "n0")
	same(t, other.Status().Capacity, 100_000)
}

func TestRefusalsKeepTheirCodes(t *testing.T) {
	cfg := config(1, time.Hour)
	cfg.Capacity, cfg.Deferrable = 1, true
	r := newRig(t, cfg)
	_, other := r.pair()
	got := other.Submit(t.Context(), queue.Submission{}, queue.Submission{Deferrable: new(false)}, queue.Submission{Key: "\xff"})
	full, _ := errors.AsType[*queue.Error](got[1].Err)
	if got[0].Err != nil || !errors.Is(full, queue.ErrQueueFull) || full.RetryAfter <= 0 || !errors.Is(got[2].Err, queue.ErrInvalid) {
		t.Errorf("got %+v", got)
	}
	if _, err := other.Job(t.Context(), "none"); !errors.Is(err, queue.ErrUnknownJob) {
		t.Errorf("got %v", err)
	}
	if refusals := must(other.Settle(t.Context(), queue.Settlement{Lease: "x", Outcome: queue.OutcomeDone})); !errors.Is(refusals[0], queue.ErrLeaseLost) {
		t.Errorf("got %v", refusals)
	}
}

func TestJobsLargerThanAMessageTogetherKeepTheirOrder(t *testing.T) {
	r := newRig(t, fast())
	_, other := r.pair()
	subs := make([]queue.Submission, 20)
	for i := range subs {
		subs[i].Body = bytes.Repeat([]byte{byte(i)}, int(r.cfg.MaxBody))
	}
	r.submit(other, subs...)
	for len(subs) > 0 {
		for _, job := range must(other.Pull(t.Context(), durable.Pull{Max: 100, Wait: time.Minute})) {
			if !bytes.Equal(job.Body, subs[0].Body) {
				t.Fatalf("with %d jobs left, the next is the wrong one", len(subs))
			}
			subs = subs[1:]
		}
	}
}

func TestAPullerThatLeftCostsNoAttempt(t *testing.T) {
	for name, leave := range map[string]func(*Queue, context.CancelFunc){
		"it hung up":    func(_ *Queue, cancel context.CancelFunc) { cancel() },
		"its node died": func(q *Queue, _ context.CancelFunc) { q.node.conn.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, fast())
			owner, other := r.pair()
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			go func() { _, _ = other.Pull(ctx, durable.Pull{Max: 1, Wait: time.Hour}) }()
			r.await("the pull", func() bool { return r.waitingPulls() == 1 })
			leave(other, cancel)
			r.submit(owner, queue.Submission{})
			same(t, r.pull(owner).Attempt, 1)
		})
	}
}

func TestJobsThatWereHeldUpAreGivenBackIfTheyCouldBunch(t *testing.T) {
	for calls, cfg := range map[float64]queue.Config{2: fast(), 1: config(1, time.Hour)} {
		t.Run(cfg.Rate.String(), func(t *testing.T) {
			r := newRig(t, cfg)
			owner := r.start(0)
			slow := new(slowDialer)
			other := r.start(0, nats.SetCustomDialer(slow))
			r.submit(owner, queue.Submission{})
			slow.once.Store(true)
			same(t, r.pull(other).Attempt, 1)
			same(t, r.metric(1, "sluice_cluster_forwarded_total"), calls)
		})
	}
}

// A slowDialer's connection holds up the next answer to a call, once it is told to.
type slowDialer struct {
	net.Conn
	once atomic.Bool
}

func (d *slowDialer) Dial(network, address string) (_ net.Conn, err error) {
	d.Conn, err = net.Dial(network, address)
	return d, err
}

func (d *slowDialer) Read(p []byte) (int, error) {
	n, err := d.Conn.Read(p)
	if bytes.Contains(p[:n], []byte("LeaseFor")) && d.once.Swap(false) {
		time.Sleep(2 * stale)
	}
	return n, err
}

func TestAWaitOutlastsTheProbes(t *testing.T) {
	r := newRig(t, fast())
	_, other := r.pair()
	same(t, len(must(other.Pull(t.Context(), durable.Pull{Max: 1, Wait: 7 * time.Second}))), 0)
	same(t, r.metric(1, "sluice_cluster_forwarded_total"), 1)
}

func TestANewerNodesRequestIsNotHalfUnderstood(t *testing.T) {
	type newerScope struct {
		queue.Scope
		Before struct{ Seq int }
	}
	r := newRig(t, fast())
	owner, other := r.pair()
	r.submit(owner, queue.Submission{})
	purge, filtered := &method[newerScope, int]{name: "purge"}, newerScope{}
	filtered.Before.Seq = 1
	_, unknownField := purge.call(t.Context(), other, filtered)
	_, unknownMethod := (&method[nothing, int]{name: "later"}).call(t.Context(), other, nothing{})
	if slices.ContainsFunc([]error{unknownField, unknownMethod}, func(err error) bool { return !errors.Is(err, queue.ErrUnavailable) }) {
		t.Errorf("got %v and %v", unknownField, unknownMethod)
	}
	same(t, must(purge.call(t.Context(), other, newerScope{})), 1)
}
