package shaper

import (
	"context"
	"log/slog"
	"sync"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/cluster"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/config"
	"github.com/sluice/sluice/shaper/internal/service"
	"github.com/sluice/sluice/workers/outflow"
)

// outflows is what the pushers, relays and sources of a node share.
type outflows struct {
	broker  outflow.Broker
	logger  *slog.Logger
	metrics *outflow.Metrics
}

// runners returns what works on a queue from inside Sluice.
func (o *outflows) runners(c config.Outflow) (runners []outflow.Runner) {
	if c.Webhook != nil {
		runners = append(runners, c.Webhook)
	}
	if c.Relay != nil {
		relay := *c.Relay
		relay.Broker = o.broker
		runners = append(runners, &relay)
	}
	if c.Source != nil {
		source := *c.Source
		source.Broker = o.broker
		runners = append(runners, &source)
	}
	return runners
}

// start runs the runners whenever this node owns the queue. stop returns once
// they have settled what they began.
func (o *outflows) start(q *service.Queue, runners []outflow.Runner) (stop func()) {
	if len(runners) == 0 {
		return func() {}
	}
	cfg := q.Config
	return q.WhileOwned(func(ctx context.Context, local *durable.Queue) {
		on := outflow.Queue{Name: q.Name, Config: cfg, Jobs: ownedJobs{local, q.Queue}, Logger: o.logger, Metrics: o.metrics}
		var running sync.WaitGroup
		for _, r := range runners {
			running.Go(func() { r.Run(ctx, on) })
		}
		running.Wait()
	})
}

// ownedJobs settles with whichever node owns the queue by then, since a delivery may outlast a hand-over.
type ownedJobs struct {
	*durable.Queue
	anywhere *cluster.Queue
}

func (j ownedJobs) Settle(ctx context.Context, settlements ...queue.Settlement) ([]error, error) {
	return j.anywhere.Settle(ctx, settlements...)
}
