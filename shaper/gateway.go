package shaper

import (
	"context"
	"fmt"
	"log/slog"
	"net"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/shaper/internal/buffers"
	"github.com/sluice/sluice/shaper/internal/certificate"
	"github.com/sluice/sluice/shaper/internal/connections"
	"github.com/sluice/sluice/shaper/internal/gateway"
	"github.com/sluice/sluice/shaper/internal/route"
	"github.com/sluice/sluice/shaper/internal/service"
)

// A front is a node's gateway and its listener, which is open from the first route on.
type front struct {
	*gateway.Gateway
	parsed   *parsed
	logger   *slog.Logger
	headers  *buffers.Share
	listener net.Listener
	serving  bool
}

func newFront(p *parsed, svc *service.Service, routes route.Config, registry prometheus.Registerer, logger *slog.Logger) *front {
	f := &front{
		Gateway: gateway.New(svc, routes, gateway.Options{Logger: logger, Metrics: registry}),
		parsed:  p, logger: logger, headers: svc.Shares.GatewayHeaders,
	}
	f.DialWithin(p.connections)
	return f
}

// listen opens the listener, if the routes need it and it is not open.
func (f *front) listen(routes route.Config) error {
	if len(routes.Routes) == 0 || f.listener != nil {
		return nil
	}
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(f.parsed.gateway))
	if err != nil {
		return fmt.Errorf("SLUICE_GATEWAY_ADDR: %w", err)
	}
	scheme, plain := "https://", f.parsed.gatewayCert == nil
	if plain {
		scheme = "http://"
	}
	counted := f.parsed.connections.Listen(listener, connections.Gateway, connections.ListenOptions{PlainHTTP: plain, Headers: f.headers})
	f.listener = certificate.Web(counted, f.parsed.gatewayCert)
	f.logger.Info("the gateway is open", "url", scheme+listener.Addr().String())
	return nil
}

// serve serves until ctx ends. The gateway times each read and write of a body
// itself, and what strangers get wrong is not worth a line in the log.
func (f *front) serve(ctx context.Context, group *errgroup.Group) {
	if f.listener == nil || f.serving {
		return
	}
	f.serving = true
	context.AfterFunc(ctx, f.Drain)
	server := newServer(f.Gateway, nil, f.logger, slog.LevelDebug)
	server.ReadTimeout = 0
	runServer(ctx, group, f.listener, server, f.logger)
}

func (f *front) close() {
	if f.Close(); f.listener != nil {
		_ = f.listener.Close() // already closed, unless the node failed to start
	}
}
