package shaper

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/embedded"
)

// A broker is a node's NATS, embedded or not. Requests and the queues' streams
// have a connection each, so that a flood of the one cannot delay the other.
// On the embedded server, only api can reach users' streams, and only logs the queues'.
type broker struct {
	server    *embedded.Server // nil for an external NATS
	api, logs *link
	intake    *link            // for submissions; api on the embedded server, which can slow a publisher instead
	storage   *durable.Storage // on logs
	nodes     census           // which share the storage
	where     string           // for people
}

func openBroker(s *Settings, p *parsed, gate *access.Gate, logger *slog.Logger) (b *broker, err error) {
	b = new(broker)
	apiOpts, logsOpts := p.credentials, p.credentials
	if s.NATSURL == "" {
		b.server, err = embedded.Start(embedded.Options{
			Dir: s.DataDir, Listen: p.nats, SyncEvery: p.syncEvery, Logger: logger, Gate: gate, Namespace: s.Namespace, TLS: p.cert,
			Connections: p.connections, Floods: p.floods,
		})
		if err != nil {
			return nil, err
		}
		apiOpts, logsOpts = []nats.Option{b.server.Into(embedded.Shared)}, []nats.Option{b.server.Into(embedded.Private)}
		if b.where = "off"; p.nats.IsValid() {
			b.where = b.server.Addr().String()
		}
	} else {
		hosts, _ := natsHosts(s.NATSURL) // checked with the settings
		b.where = strings.Join(hosts, ",")
	}
	logger = logger.With("nats", b.where)
	if b.api, err = dial(s.NATSURL, "sluice requests", logger, apiOpts...); err == nil {
		b.logs, err = dial(s.NATSURL, "sluice streams", logger.With("connection", "streams"), logsOpts...)
	}
	if b.intake = b.api; err == nil && b.server == nil {
		err = b.dialIntake(s.NATSURL, logger, apiOpts)
	}
	if err == nil {
		b.storage, err = durable.NewStorage(b.logs.Conn, b.storageOptions(s, p, logger))
	}
	if err != nil {
		return nil, errors.Join(err, b.close())
	}
	return b, nil
}

// dialIntake gives submissions a connection of their own, unless NATS allows no third.
func (b *broker) dialIntake(servers string, logger *slog.Logger, opts []nats.Option) error {
	intake, err := dial(servers, "sluice submissions", logger.With("connection", "submissions"), opts...)
	if err != nil {
		return err
	}
	if b.api.IsConnected() && !intake.IsConnected() {
		intake.Close()
		logger.Warn("NATS gives this node no third connection, so a flood of submissions can delay its pulls, checks and relays")
		return nil
	}
	b.intake = intake
	return nil
}

func (b *broker) storageOptions(s *Settings, p *parsed, logger *slog.Logger) durable.StorageOptions {
	opts := durable.StorageOptions{
		Namespace: s.Namespace, Replicas: s.Replicas, Domain: s.NATSDomain, Nodes: b.nodes.live, CacheBytes: p.cacheBytes, Logger: logger,
	}
	if b.server != nil {
		opts.Private, opts.Marks = true, b.server
	}
	return opts
}

// links returns each connection once.
func (b *broker) links() []*link { return slices.Compact([]*link{b.logs, b.api, b.intake}) }

// await reports whether NATS was reached before ctx ended.
func (b *broker) await(ctx context.Context) bool {
	for _, l := range b.links() {
		select {
		case <-l.connected:
		case <-ctx.Done():
			return false
		}
	}
	return true
}

// accepting returns an error while no new job should be taken.
func (b *broker) accepting() error {
	var disk error
	if b.server != nil {
		disk = b.server.Accepting()
	}
	return cmp.Or(disk, b.logs.ready(), b.api.ready(), b.intake.ready())
}

func (b *broker) close() error {
	for _, l := range b.links() {
		if l != nil && l.Conn != nil {
			l.Close()
		}
	}
	if b.server == nil {
		return nil
	}
	return b.server.Close()
}
