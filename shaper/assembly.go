package shaper

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync/atomic"

	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/budget"
	"github.com/sluice/sluice/shaper/internal/cluster"
	"github.com/sluice/sluice/shaper/internal/config"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/natsapi"
	"github.com/sluice/sluice/shaper/internal/outflow"
	"github.com/sluice/sluice/shaper/internal/service"
)

// An assembly is the parts of one node.
type assembly struct {
	settings *Settings
	parsed   *parsed
	logger   *slog.Logger
	file     atomic.Pointer[config.File] // the one in force

	metrics  *metrics
	warden   *warden
	limits   *limiter.Limiter
	nats     *broker
	listener net.Listener // the API's
	node     *cluster.Node
	svc      *service.Service
	front    *front
	queues   *queueSet
	subjects *natsapi.API

	closers []func() error // in the order of opening
}

// open makes the parts, each after those that it uses. Follow it with close, also if it fails.
func (a *assembly) open(ctx context.Context, file *config.File) (err error) {
	s, logger := a.settings, a.logger
	a.file.Store(file)
	a.metrics = newMetrics()
	a.parsed.traffic = a.newTraffic()
	if a.warden, err = newWarden(s, a.parsed, file.Tokens, logger); err != nil {
		return err
	}

	var nodes census
	if a.limits, err = openLimits(ctx, s, file.Limits, limiter.Options{Logger: logger, Nodes: nodes.live}); err != nil {
		return err
	}
	a.closers = append(a.closers, a.limits.Close)
	a.metrics.MustRegister(a.limits, a.limits.MemoryMetrics())

	if a.nats, err = openBroker(s, a.parsed, a.warden.gate, logger); err != nil {
		return err
	}
	a.closers = append(a.closers, a.nats.close)

	if a.listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(a.parsed.http)); err != nil {
		return fmt.Errorf("SLUICE_HTTP_ADDR: %w", err)
	}
	a.atClose(func() { _ = a.listener.Close() }) // already closed, unless the node failed to start

	a.node, err = a.nats.join(s, a.listener.Addr(), file.Digest, durable.Options{
		Namespace: s.Namespace, Replicas: s.Replicas, Logger: logger, Metrics: a.metrics, Accepting: a.nats.accepting,
		Budgets: budget.New(a.limits, file.Queues, logger),
	})
	if err != nil {
		return err
	}
	a.atClose(a.node.Close)
	nodes.node.Store(a.node)
	return a.openService(file)
}

// openService makes the queues, and the ways to them but for the API's handler.
func (a *assembly) openService(file *config.File) (err error) {
	s := a.settings
	a.svc = service.New()
	a.svc.Limits, a.svc.Node = a.limits, a.node
	a.svc.Floods = a.parsed.floods

	a.front = newFront(a.parsed, a.svc, file.Gateway, a.metrics, a.logger)
	a.atClose(a.front.close)
	if err := a.front.listen(file.Gateway); err != nil {
		return err
	}

	a.queues = &queueSet{svc: a.svc, outflows: outflows{
		broker:   a.nats.forOutflow(s),
		replayer: a.front.Gateway, logger: a.logger, metrics: outflow.NewMetrics(a.metrics), connections: a.parsed.connections,
	}}
	if err := a.queues.configure(file, 0); err != nil {
		return err
	}

	if a.subjects, err = natsapi.Start(a.nats.api.Conn, a.nats.intake.Conn, s.Namespace, a.svc, a.warden.permit(a.nats), a.logger, a.metrics); err != nil {
		return err
	}
	a.atClose(a.warden.closeNATS)
	return a.warden.serveNATS(a.nats, a.subjects)
}

func (a *assembly) atClose(closer func()) {
	a.closers = append(a.closers, func() error {
		closer()
		return nil
	})
}

func (a *assembly) close() (err error) {
	for _, closer := range slices.Backward(a.closers) {
		err = errors.Join(err, closer())
	}
	return err
}
