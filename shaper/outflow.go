package shaper

import (
	"context"
	"log/slog"
	"reflect"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/config"
	"github.com/sluice/sluice/shaper/internal/connections"
	"github.com/sluice/sluice/shaper/internal/outflow"
	"github.com/sluice/sluice/shaper/internal/service"
)

// outflows is what the pushers, relays, replayers and sources of a node share.
type outflows struct {
	broker   outflow.Broker
	replayer outflow.Runner
	logger   *slog.Logger
	metrics  *outflow.Metrics

	connections *connections.Budget
}

// forOutflow returns the broker as relays and sources use it.
func (b *broker) forOutflow(s *Settings) outflow.Broker {
	return outflow.Broker{Conn: b.api.Conn, Own: b.logs.Conn, Namespace: s.Namespace, Domain: s.NATSDomain, Replicas: s.Replicas, Storage: b.storage}
}

// A duty is all that a runner's work depends on. The zero value is no work.
type duty struct {
	config.Outflow // one of its fields at most
	replays        bool
	// These are what runners read of their queue's configuration.
	maxInFlight int
	maxBody     int64
}

// A shift is a duty being done.
type shift struct {
	duty duty
	stop func()
}

// end returns once the runner has settled what it began.
func (s *shift) end() {
	if s.stop != nil {
		s.stop()
	}
	*s = shift{}
}

func deliveryDuty(q *service.Queue, c config.Outflow) duty {
	if c.Webhook == nil && !q.Deferring {
		return duty{Outflow: config.Outflow{Relay: c.Relay}}
	}
	return duty{Outflow: config.Outflow{Webhook: c.Webhook}, replays: q.Deferring, maxInFlight: q.Config.MaxInFlight, maxBody: q.Config.MaxBody}
}

func sourceDuty(c config.Outflow) duty { return duty{Outflow: config.Outflow{Source: c.Source}} }

// assign has a duty done whenever this node owns the queue. A shift whose duty
// is the same goes on undisturbed. Any other ends first, since two relays or
// two sources at once would keep no order.
func (o *outflows) assign(s *shift, q *service.Queue, d duty) {
	if reflect.DeepEqual(s.duty, d) {
		return
	}
	s.end()
	if runner := o.runner(d); runner != nil {
		*s = shift{d, q.WhileOwned(func(ctx context.Context, local *durable.Queue) {
			runner.Run(ctx, outflow.Queue{
				Name: q.Name, Config: q.Config, Jobs: ownedJobs{local, q}, Logger: o.logger, Metrics: o.metrics,
				OnSource: q.SetSource, Connections: o.connections,
			})
		})}
	}
}

func (o *outflows) runner(d duty) outflow.Runner {
	switch {
	case d.replays:
		return o.replayer
	case d.Webhook != nil:
		return d.Webhook
	case d.Relay != nil:
		relay := *d.Relay
		relay.Broker = o.broker
		return &relay
	case d.Source != nil:
		source := *d.Source
		source.Broker = o.broker
		return &source
	}
	return nil
}

// ownedJobs is a queue as a runner on its owner uses it.
type ownedJobs struct {
	*durable.Queue
	anywhere *service.Queue
}

func (j ownedJobs) Submit(ctx context.Context, subs ...queue.Submission) []queue.Admission {
	return durable.SubmitInOrder(ctx, j.Queue, subs...)
}

func (j ownedJobs) Pull(ctx context.Context, pull durable.Pull) ([]queue.Job, error) {
	jobs, err := j.Queue.Pull(ctx, pull)
	return j.anywhere.Screen(ctx, jobs), err
}

// Settle goes to whichever node owns the queue by then, since a delivery may outlast a hand-over.
func (j ownedJobs) Settle(ctx context.Context, settlements ...queue.Settlement) ([]error, error) {
	return j.anywhere.Settle(ctx, settlements...)
}
