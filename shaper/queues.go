package shaper

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/cluster"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/natsapi"
	"github.com/sluice/sluice/shaper/internal/service"
)

// embeddedMaxPayload is that of a NATS server with no setting of its own.
const embeddedMaxPayload = units.MiB

// openQueues adds the queues to a node, which closes them.
func openQueues(node *cluster.Node, configs map[string]queue.Config) ([]*service.Queue, error) {
	var queues []*service.Queue
	for name, cfg := range configs {
		q, err := node.Add(name, cfg)
		if err != nil {
			return nil, err
		}
		queues = append(queues, &service.Queue{Queue: q, Name: name, Config: cfg})
	}
	return queues, nil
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
func reportRemoved(ctx context.Context, conn *nats.Conn, namespace string, configs map[string]queue.Config, logger *slog.Logger) {
	for {
		names, err := durable.Stored(ctx, conn, namespace)
		if err == nil {
			for _, name := range names {
				if _, configured := configs[name]; !configured {
					logger.Warn("a stored queue is not in the configuration; its jobs are kept, and leave again once it is", "queue", name)
				}
			}
			return
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return
		}
	}
}
