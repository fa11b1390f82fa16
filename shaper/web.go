package shaper

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/shaper/internal/certificate"
	"github.com/sluice/sluice/shaper/internal/connections"
	"github.com/sluice/sluice/shaper/internal/express"
	"github.com/sluice/sluice/shaper/internal/httpapi"
)

// shutdownWithin is how long the requests under way are given to be answered.
const shutdownWithin = 10 * time.Second

// serveAPI serves until ctx ends, and then answers what is under way. Call drain
// once ctx has ended: it answers new clients too, until its stop closes the port.
func (a *assembly) serveAPI(ctx context.Context, group *errgroup.Group) (drain func() (stop func())) {
	a.metrics.watchBuffers(&a.svc.Buffers)
	handler := a.metrics.counting(httpapi.New(a.svc, a.warden.gate, a.metrics.handler()))
	newAPIServer := func() *http.Server { return newServer(handler, httpapi.Urgent, a.logger, slog.LevelWarn) }
	plain := a.parsed.cert == nil
	port := shareListener(a.parsed.connections.Listen(a.listener, connections.API, connections.ListenOptions{PlainHTTP: plain, Headers: a.svc.Shares.Headers}))
	var server webServer = newAPIServer()
	if plain {
		server = express.New(newAPIServer(), httpapi.Brief)
	}
	runServer(ctx, group, certificate.Web(port.view(), a.parsed.cert), server, a.logger)
	return func() func() {
		stop := serveWhileDraining(newAPIServer(), certificate.Web(port.view(), a.parsed.cert))
		return func() {
			port.close()
			stop()
		}
	}
}

// A webServer is an [http.Server] or an [express.Server].
type webServer interface {
	Serve(net.Listener) error
	Shutdown(context.Context) error
	Close() error
}

// newServer returns a server for a [connections.Listener], which logs its errors at the given level. urgent may be nil.
func newServer(handler http.Handler, urgent func(*http.Request) bool, logger *slog.Logger, level slog.Level) *http.Server {
	server := &http.Server{
		Handler: handler, ErrorLog: slog.NewLogLogger(logger.Handler(), level),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: httpapi.ReadWithin, IdleTimeout: 2 * time.Minute,
	}
	connections.Prepare(server, urgent)
	return server
}

func runServer(ctx context.Context, group *errgroup.Group, listener net.Listener, server webServer, logger *slog.Logger) {
	group.Go(func() error {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			return err
		}
		return nil
	})
	group.Go(func() error {
		<-ctx.Done()
		patience, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownWithin)
		defer cancel()
		if server.Shutdown(patience) == nil {
			return nil
		}
		logger.Warn("closing the connections of requests that are still under way", "after", shutdownWithin)
		return server.Close()
	})
}
