package shaper

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/cluster"
	"github.com/sluice/sluice/shaper/internal/config"
	"github.com/sluice/sluice/shaper/internal/natsapi"
	"github.com/sluice/sluice/shaper/internal/service"
)

// embeddedMaxPayload is that of a NATS server with no setting of its own.
const embeddedMaxPayload = units.MiB

const unconfigured = "a stored queue is not in the configuration; its jobs are kept, and leave again once it is"

// A queueSet keeps a node's queues to its configuration. Call its methods from one goroutine at a time.
type queueSet struct {
	svc      *service.Service
	outflows outflows
	members  map[string]*member
}

// A member is a queue, and what works on it from inside Sluice.
type member struct {
	*cluster.Queue
	delivery, source shift
}

// configure adds and changes queues, and takes those that are gone out of service. The node closes them all.
// It gives those that it adds up to startWithin to become ready, before any request can find them.
func (s *queueSet) configure(file *config.File, startWithin time.Duration) error {
	if s.members == nil {
		s.members = make(map[string]*member)
	}
	var queues []*service.Queue
	var added []*member
	var faults []error
	for name, cfg := range file.Queues {
		cfg.Delivery = deliveryOf(file, name)
		m := s.members[name]
		if m == nil {
			q, err := s.svc.Node.Add(name, cfg)
			if err != nil {
				faults = append(faults, err)
				continue
			}
			m = &member{Queue: q}
			s.members[name], added = m, append(added, m)
		} else {
			faults = append(faults, m.Reconfigure(cfg))
		}
		queues = append(queues, &service.Queue{
			Queue: m.Queue, Name: name, Config: cfg, Limits: file.Doors[name],
			Delivered: file.Outflows[name].Delivers(), Deferring: file.Gateway.DefersTo(name),
		})
	}
	deadline := time.Now().Add(startWithin)
	for _, m := range added {
		for m.Ready() != nil && time.Now().Before(deadline) {
			time.Sleep(2 * time.Millisecond)
		}
	}
	s.svc.SetQueues(queues)
	return errors.Join(faults...)
}

// deliveryOf leaves a relay's unset: it reports what its tries show, and has no receivers that could hang apart.
func deliveryOf(file *config.File, name string) queue.Delivery {
	switch o := file.Outflows[name]; {
	case o.Webhook != nil || file.Gateway.DefersTo(name):
		return queue.DeliveryPush
	case o.Relay == nil:
		return queue.DeliveryPull
	}
	return 0
}

// runOutflow follows configure. It starts and replaces runners, and closes the
// queues that are gone. It waits for the deliveries of the runners that it stops.
func (s *queueSet) runOutflow(file *config.File) {
	var changing sync.WaitGroup
	defer changing.Wait()
	for name, m := range s.members {
		q, err := s.svc.Queue(name)
		if err != nil {
			delete(s.members, name)
			changing.Go(func() {
				m.Close()
				s.outflows.metrics.Forget(name)
				s.outflows.logger.Warn(unconfigured, "queue", name)
			})
			continue
		}
		changing.Go(func() { s.outflows.assign(&m.delivery, q, deliveryDuty(q, file.Outflows[name])) })
		changing.Go(func() { s.outflows.assign(&m.source, q, sourceDuty(file.Outflows[name])) })
	}
}

// stopOutflow returns once the runners have settled what they began.
func (s *queueSet) stopOutflow() {
	var stopping sync.WaitGroup
	defer stopping.Wait()
	for _, m := range s.members {
		stopping.Go(m.delivery.end)
		stopping.Go(m.source.end)
	}
}

// checkBodies refuses a queue whose largest job could not be pulled over NATS.
func checkBodies(configs map[string]queue.Config, maxPayload int64) error {
	var faults []error
	for _, name := range slices.Sorted(maps.Keys(configs)) {
		if size, most := configs[name].MaxBody, natsapi.MaxBody(maxPayload); size > most {
			faults = append(faults, fmt.Errorf("queues.%s.max_body: %s is more than the %d bytes that NATS can carry with a max_payload of %s",
				name, units.FormatSize(size), most, units.FormatSize(maxPayload)))
		}
	}
	return errors.Join(faults...)
}

// reportRemoved logs the queues that have a stream and no configuration, once JetStream can tell.
func reportRemoved(ctx context.Context, storage *durable.Storage, configs map[string]queue.Config, logger *slog.Logger) {
	for {
		names, err := storage.Stored(ctx)
		if err == nil {
			for _, name := range names {
				if _, configured := configs[name]; !configured {
					logger.Warn(unconfigured, "queue", name)
				}
			}
			return
		}
		if !wake.Sleep(ctx, time.Second) {
			return
		}
	}
}
