package shaper

import (
	"context"
	"fmt"
	"log/slog"
	"net"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/certificate"
	"github.com/sluice/sluice/shaper/internal/gateway"
	"github.com/sluice/sluice/shaper/internal/route"
	"github.com/sluice/sluice/shaper/internal/service"
	"github.com/sluice/sluice/workers/outflow"
)

// A front is a node's gateway and its listener.
type front struct {
	*gateway.Gateway
	listener net.Listener // nil without routes
	logger   *slog.Logger
}

func openGateway(p *parsed, svc *service.Service, routes route.Config, registry prometheus.Registerer, logger *slog.Logger) (*front, error) {
	f := &front{Gateway: gateway.New(svc, routes, gateway.Options{Logger: logger, Metrics: registry}), logger: logger}
	if len(routes.Routes) == 0 {
		return f, nil
	}
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(p.gateway))
	if err != nil {
		return nil, fmt.Errorf("SLUICE_GATEWAY_ADDR: %w", err)
	}
	scheme := "http://"
	if f.listener = listener; p.gatewayCert != nil {
		f.listener, scheme = certificate.Web(listener, p.gatewayCert), "https://"
	}
	logger.Info("the gateway is open", "url", scheme+listener.Addr().String())
	for _, q := range svc.Queues() {
		if q.Deferring = routes.DefersTo(q.Name); q.Deferring {
			q.WhileOwned(func(ctx context.Context, _ *durable.Queue) {
				f.Run(ctx, outflow.Queue{Name: q.Name, Config: q.Config, Jobs: q.Queue, Logger: logger})
			})
		}
	}
	return f, nil
}

// serve serves until ctx ends. The gateway times each read and write of a body
// itself, and what strangers get wrong is not worth a line in the log.
func (f *front) serve(ctx context.Context, group *errgroup.Group) {
	if f.listener == nil {
		return
	}
	context.AfterFunc(ctx, f.Drain)
	server := newServer(f.Gateway, f.logger, slog.LevelDebug)
	server.ReadTimeout = 0
	runServer(ctx, group, f.listener, server, f.logger)
}

func (f *front) close() {
	if f.Close(); f.listener != nil {
		_ = f.listener.Close() // already closed, unless the node failed to start
	}
}

func routeNames(c route.Config) (names []string) {
	for _, r := range c.Routes {
		names = append(names, r.Name())
	}
	return names
}
