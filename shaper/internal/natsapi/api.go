// Package natsapi is Sluice's NATS interface.
package natsapi

import (
	"context"
	"errors"
	"log/slog"
	"runtime/debug"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/buffers"
	"github.com/sluice/sluice/shaper/internal/flood"
	"github.com/sluice/sluice/shaper/internal/service"
)

const (
	// requestOverhead is counted against the service's buffers beside a request's own
	// bytes, and taskOverhead too if the request has a goroutine to itself.
	requestOverhead, taskOverhead = 2 * units.KiB, 6 * units.KiB
	// maxPending bounds the messages that nats.go keeps for a handler that has fallen behind.
	// It is more than the buffers would admit, and a fifth of the default.
	maxPending  = 100_000
	drainWithin = 2 * time.Second
)

var errPanicked = queue.ErrUnavailable.Withf("Sluice met a fault of its own, which is in its log")

// An API answers requests until it is closed.
//
// A subscription's handler never waits, or nats.go would drop what piles up
// behind it without a word to the sender.
type API struct {
	conn      *nats.Conn
	intake    *nats.Conn // for submissions; may be conn
	namespace string
	svc       *service.Service
	logger    *slog.Logger
	unheard   *unheard
	permit    Permit
	bounces   bounces

	pulls    context.Context // ends when the pullers are known to be gone
	endPulls context.CancelFunc

	subscriptions []*nats.Subscription
	listening     sync.WaitGroup
	tasks         sync.WaitGroup

	mu     sync.Mutex
	lanes  map[string]*lane
	closed bool
}

// Start subscribes to the namespace's subjects. The connections need not be connected yet.
// Submissions come in on intake, so that nothing else waits behind a flood of them, unless that is conn.
func Start(conn, intake *nats.Conn, namespace string, svc *service.Service, permit Permit, logger *slog.Logger, registry prometheus.Registerer) (*API, error) {
	a, err := subscribe(&API{conn: conn, intake: intake, namespace: namespace, svc: svc, logger: logger, unheard: newUnheard(logger), permit: permit})
	return a, errors.Join(err, registry.Register(a.unheard.count))
}

func subscribe(a *API) (*API, error) {
	a.lanes = make(map[string]*lane)
	a.pulls, a.endPulls = context.WithCancel(context.Background())
	a.bounces.inbox = a.conn.NewInbox() + "."
	_, err := a.conn.Subscribe(a.bounces.inbox+"*", a.bounced)
	err = errors.Join(err,
		a.serveQueues(wire.VerbSubmit, a.enqueue),
		a.serveQueues(wire.VerbBatch, a.enqueue),
		a.serveQueues(wire.VerbPull, a.pull),
		a.serveQueues(wire.VerbSettle, a.settle),
		a.serve(wire.CheckSubject(a.namespace), wire.VerbCheck, a.check))
	return a, err
}

func (a *API) connFor(verb string) *nats.Conn {
	if verb == wire.VerbSubmit || verb == wire.VerbBatch {
		return a.intake
	}
	return a.conn
}

// A request is a message that holds a part of the service's buffers until it is answered.
//
// It does not keep the [nats.Msg], which points to the next message of its
// subscription and so would keep all later ones in memory, even those that were refused.
type request struct {
	Subject, Reply string
	Header         nats.Header
	Data           []byte
	size           int // of the message as it was sent

	api      *API
	verb     string
	held     buffers.Reservation
	answered bool
}

// reserve counts the message and some more bytes in a share of the buffers.
func (r *request) reserve(share *buffers.Share, more int) error {
	_, headers := buffers.HeaderSize(r.Header)
	r.held = share.Reservation()
	return r.held.Resize(r.size + headers + requestOverhead + more)
}

// serveQueues has handle called for each request with the verb. It must either
// see to it that the request is answered, or return an error.
func (a *API) serveQueues(verb string, handle func(*request, *service.Queue) error) error {
	prefix := wire.Subject(a.namespace, verb, "")
	return a.serve(prefix+">", verb, func(r *request) error {
		q, err := a.svc.Queue(strings.TrimPrefix(r.Subject, prefix))
		if err != nil {
			return err
		}
		return handle(r, q)
	})
}

func (a *API) serve(subject, verb string, handle func(*request) error) error {
	subscription, err := a.connFor(verb).QueueSubscribe(subject, wire.QueueGroup, func(msg *nats.Msg) {
		r := &request{Subject: msg.Subject, Reply: msg.Reply, Header: msg.Header, Data: msg.Data, size: msg.Size(), api: a, verb: verb}
		defer a.survive(r)
		err := r.screen()
		if err == nil {
			err = handle(r)
		}
		if err != nil {
			r.refuse(err)
		}
	})
	if err != nil {
		return err
	}
	a.listening.Add(1)
	subscription.SetClosedHandler(func(string) { a.listening.Done() })
	a.subscriptions = append(a.subscriptions, subscription)
	return subscription.SetPendingLimits(maxPending, nats.DefaultSubPendingBytesLimit)
}

// survive is deferred by whatever works on a request. After a panic it refuses the request, as net/http would close its connection.
func (a *API) survive(r *request) {
	cause := recover()
	if cause != nil {
		a.logPanic(cause)
		r.refuse(errPanicked)
	}
}

func (a *API) logPanic(cause any) {
	a.logger.Error("panic serving a NATS request", "cause", cause, "stack", string(debug.Stack()))
}

// spawnFor runs a task that must either answer the request or return an error.
func (a *API) spawnFor(r *request, task func(context.Context) error) error {
	return a.spawn(func(ctx context.Context) {
		defer a.survive(r)
		err := task(ctx)
		if err != nil {
			r.refuse(err)
		}
	})
}

// spawn runs a task that Close waits for.
func (a *API) spawn(task func(context.Context)) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return queue.ErrUnavailable.Withf("this Sluice is shutting down")
	}
	a.tasks.Go(func() { task(context.Background()) })
	return nil
}

// Close stops listening and answers the requests that have arrived. The service must be draining.
func (a *API) Close() {
	unsubscribe := func() {
		for _, subscription := range a.subscriptions {
			_ = subscription.Unsubscribe() // fails only if it is gone already
		}
	}
	if !a.conn.IsConnected() && !a.intake.IsConnected() {
		unsubscribe()
	}
	for _, subscription := range a.subscriptions {
		_ = subscription.Drain() // likewise
	}
	defer time.AfterFunc(drainWithin, unsubscribe).Stop()
	a.listening.Wait()
	a.mu.Lock()
	a.closed = true
	a.mu.Unlock()
	a.tasks.Wait()
	for _, conn := range []*nats.Conn{a.conn, a.intake} {
		if conn.IsConnected() {
			_ = conn.FlushTimeout(drainWithin) // those who hear nothing ask again
		}
	}
}

// Abandon is Close for a connection whose clients have been sent away. The service need not be draining.
func (a *API) Abandon() {
	a.endPulls()
	a.Close()
}

// reply sends v as the request's answer, after a time.
func reply[T any](r *request, v T, after time.Duration) {
	var data []byte
	if r.Reply != "" {
		data, _ = wire.Marshal(v) // should it fail, the sender times out and asks again
	}
	r.send(data, after)
}

// send ends the request, with data as its answer unless that is nil.
func (r *request) send(data []byte, after time.Duration) {
	r.answered = true
	// An answer that the buffers do not count is not kept waiting.
	if data == nil || after == 0 || r.held.Size() == 0 {
		r.respond(data)
		return
	}
	r.Data, r.Header = nil, nil
	r.held.Force(requestOverhead + cap(data))
	r.api.tasks.Add(1)
	time.AfterFunc(after, func() {
		defer r.api.tasks.Done()
		r.respond(data)
	})
}

func (r *request) respond(data []byte) {
	defer r.held.Release()
	if data != nil && r.Reply != "" {
		_ = r.api.connFor(r.verb).Publish(r.Reply, data) // should it fail, the sender times out and asks again
	}
}

func (r *request) refuse(err error) {
	if r.answered {
		return
	}
	r.noteRefusal(err)
	switch r.verb {
	case wire.VerbSubmit:
		after := r.charge(1)
		if r.Reply == "" {
			r.send(nil, 0) // the commonest in a flood, so nothing is made for it
			return
		}
		reply(r, wire.PublishAck{Error: wire.PublishErrorOf(err)}, after)
	case wire.VerbBatch:
		reply(r, wire.Refuse(err), r.charge(1))
	default:
		reply(r, wire.Refuse(err), 0)
	}
}

// charge counts a submission of which some jobs are refused, and returns how long its answer is to be held back.
func (r *request) charge(jobs int) time.Duration {
	cost := flood.Cost(jobs, r.size)
	r.api.svc.Floods.Refused(r.Subject, r.key(), cost)
	if r.Reply == "" {
		return 0
	}
	return r.api.svc.Floods.Hold(cost)
}

func (r *request) noteRefusal(err error) {
	if r.Reply == "" {
		r.api.unheard.note(r.Subject, wire.ProblemOf(err))
	}
}
