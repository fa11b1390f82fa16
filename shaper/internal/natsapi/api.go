// Package natsapi is Sluice's NATS interface.
package natsapi

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/service"
)

const (
	// requestOverhead is counted against the service's buffers beside a request's own bytes.
	requestOverhead = 2 * units.KiB
	drainWithin     = 2 * time.Second
)

// An API answers requests until it is closed.
//
// A subscription's handler never waits, or nats.go would drop what piles up
// behind it without a word to the sender.
type API struct {
	conn      *nats.Conn
	namespace string
	svc       *service.Service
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

// Start subscribes to the namespace's subjects. conn need not be connected yet.
func Start(conn *nats.Conn, namespace string, svc *service.Service, permit Permit, logger *slog.Logger, registry prometheus.Registerer) (*API, error) {
	a, err := subscribe(&API{conn: conn, namespace: namespace, svc: svc, unheard: newUnheard(logger), permit: permit})
	return a, errors.Join(err, registry.Register(a.unheard.count))
}

func subscribe(a *API) (*API, error) {
	a.lanes = make(map[string]*lane)
	a.pulls, a.endPulls = context.WithCancel(context.Background())
	a.bounces.inbox = a.conn.NewInbox() + "."
	_, err := a.conn.Subscribe(a.bounces.inbox+"*", a.bounced)
	err = errors.Join(err,
		a.serveQueues(wire.VerbSubmit, a.submit),
		a.serveQueues(wire.VerbBatch, a.submitBatch),
		a.serveQueues(wire.VerbPull, a.pull),
		a.serveQueues(wire.VerbSettle, a.settle),
		a.serve(wire.CheckSubject(a.namespace), wire.VerbCheck, a.check))
	return a, err
}

// A request is a message that holds a part of the service's buffers until it is answered.
type request struct {
	*nats.Msg
	api  *API
	verb string
	held int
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
	subscription, err := a.conn.QueueSubscribe(subject, wire.QueueGroup, func(msg *nats.Msg) {
		r, size := &request{Msg: msg, api: a, verb: verb}, msg.Size()+requestOverhead
		err := r.screen()
		if err == nil {
			err = a.svc.Buffers.Take(size)
		}
		if err == nil {
			r.held = size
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
	return nil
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
	if !a.conn.IsConnected() {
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
	if a.conn.IsConnected() {
		_ = a.conn.FlushTimeout(drainWithin) // those who hear nothing ask again
	}
}

// Abandon is Close for a connection whose clients have been sent away. The service need not be draining.
func (a *API) Abandon() {
	a.endPulls()
	a.Close()
}

func (r *request) free() {
	r.api.svc.Buffers.Give(r.held)
	r.held = 0
}

// reply sends v as the request's answer.
func reply[T any](r *request, v T) {
	defer r.free()
	if r.Reply == "" {
		return
	}
	// Should it fail, the sender times out and asks again.
	if data, err := wire.Marshal(v); err == nil {
		_ = r.Respond(data)
	}
}

func (r *request) refuse(err error) {
	r.noteRefusal(err)
	if r.verb == wire.VerbSubmit {
		reply(r, wire.PublishAck{Error: wire.PublishErrorOf(err)})
	} else {
		reply(r, wire.Refuse(err))
	}
}

func (r *request) noteRefusal(err error) {
	if r.Reply == "" {
		r.api.unheard.note(r.Subject, wire.ProblemOf(err))
	}
}
