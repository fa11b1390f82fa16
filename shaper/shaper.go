// Package shaper is Sluice assembled: the configuration, the queues, and their
// HTTP and NATS interfaces. It is what `sluice serve` runs.
package shaper

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/budget"
	"github.com/sluice/sluice/shaper/internal/certificate"
	"github.com/sluice/sluice/shaper/internal/config"
	"github.com/sluice/sluice/shaper/internal/httpapi"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/natsapi"
	"github.com/sluice/sluice/shaper/internal/service"
	"github.com/sluice/sluice/workers/outflow"
)

// Contents names what a configuration file defines, in order.
type Contents struct {
	Queues []string `json:"queues"`
	Limits []string `json:"limits"`
	Routes []string `json:"routes"`
}

// Validate reads a configuration file. Its error has a line for each problem,
// with the file, the line and the field.
func Validate(path string) (Contents, error) {
	file, err := config.Load(path)
	if err != nil {
		return Contents{}, err
	}
	return Contents{Queues: slices.Sorted(maps.Keys(file.Queues)), Limits: slices.Sorted(maps.Keys(file.Limits)), Routes: routeNames(file.Gateway)}, nil
}

// Serve runs a node until ctx ends. It then answers the requests under way,
// stores what they wrote, and returns nil. It waits for a NATS that is not up.
func Serve(ctx context.Context, s Settings, logger *slog.Logger) (err error) {
	p, settingsErr := s.parse(ctx, logger)
	file, err := config.Load(s.Config)
	if err == nil && s.NATSURL == "" {
		err = checkBodies(file.Queues, embeddedMaxPayload)
	}
	if err == nil {
		err = file.CheckLoops(s.Namespace)
	}
	if err := errors.Join(settingsErr, err); err != nil {
		return err
	}
	warden, err := newWarden(&s, &p, file.Tokens, logger)
	if err != nil {
		return err
	}
	var nodes census
	limits, err := openLimits(ctx, &s, file.Limits, limiter.Options{Logger: logger, Nodes: nodes.live})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, limits.Close()) }()
	nats, err := openBroker(&s, &p, warden.gate, logger)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, nats.close()) }()
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(p.http))
	if err != nil {
		return fmt.Errorf("SLUICE_HTTP_ADDR: %w", err)
	}
	defer listener.Close()

	registry := prometheus.NewRegistry()
	registry.MustRegister(limits, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	node, err := nats.join(&s, listener.Addr(), file.Digest, durable.Options{
		Namespace: s.Namespace, Replicas: s.Replicas, Logger: logger, Metrics: registry, Accepting: nats.accepting,
		Budgets: budget.New(limits, file.Queues, logger),
	})
	if err != nil {
		return err
	}
	defer node.Close()
	nodes.node.Store(node)
	queues, err := openQueues(node, file.Queues)
	if err != nil {
		return err
	}
	for _, q := range queues {
		q.Limits = file.Doors[q.Name]
		q.Delivered = file.Outflows[q.Name].Delivers()
	}
	svc := service.New(queues)
	svc.Limits, svc.Node = limits, node
	front, err := openGateway(&p, svc, file.Gateway, registry, logger)
	if err != nil {
		return err
	}
	defer front.close()
	subjects, err := natsapi.Start(nats.api.Conn, s.Namespace, svc, warden.permit(nats), logger, registry)
	if err == nil {
		err = warden.serveNATS(nats, subjects)
	}
	defer warden.closeNATS()
	if err != nil {
		return err
	}

	group, ctx := errgroup.WithContext(ctx)
	api := httpapi.New(svc, warden.gate, promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	serveHTTP(ctx, group, certificate.Web(listener, p.cert), api, logger)
	front.serve(ctx, group)
	out := &outflows{
		broker: outflow.Broker{Conn: nats.api.Conn, Namespace: s.Namespace, Replicas: s.Replicas},
		logger: logger, metrics: outflow.NewMetrics(registry),
	}
	for _, q := range queues {
		stop := out.start(q, out.runners(file.Outflows[q.Name]))
		group.Go(func() error {
			<-ctx.Done()
			stop()
			return nil
		})
	}
	logger.Info("listening", "http", listener.Addr().String(), "nats", nats.where, "config", s.Config)
	group.Go(func() error {
		if !nats.await(ctx) {
			return nil
		}
		if err := checkBodies(file.Queues, nats.api.MaxPayload()); err != nil {
			return err
		}
		reportRemoved(ctx, nats.logs.Conn, s.Namespace, file.Queues, logger)
		return nil
	})
	if s.NATSURL != "" {
		go warnOfUnsharedLimits(ctx, node, func() bool { return len(file.Limits) > 0 && !limits.Shared() }, logger)
	}
	<-ctx.Done()
	logger.Info("shutting down")
	node.Leave()
	svc.Drain()
	subjects.Close()
	return group.Wait()
}
