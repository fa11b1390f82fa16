package shaper

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/shaper/internal/certificate"
	"github.com/sluice/sluice/shaper/internal/express"
	"github.com/sluice/sluice/shaper/internal/httpapi"
)

// shutdownWithin is how long the requests under way are given to be answered.
const shutdownWithin = 10 * time.Second

// serveAPI serves until ctx ends, and then answers what is under way.
func (a *assembly) serveAPI(ctx context.Context, group *errgroup.Group) {
	handler := a.metrics.counting(httpapi.New(a.svc, a.warden.gate, a.metrics.handler()))
	usual := newServer(handler, a.logger, slog.LevelWarn)
	if a.parsed.cert != nil {
		runServer(ctx, group, certificate.Web(a.listener, a.parsed.cert), usual, a.logger)
		return
	}
	runServer(ctx, group, a.listener, express.New(usual, httpapi.Brief), a.logger)
}

// A webServer is an [http.Server] or an [express.Server].
type webServer interface {
	Serve(net.Listener) error
	Shutdown(context.Context) error
	Close() error
}

// newServer returns a server that logs its errors at the given level.
func newServer(handler http.Handler, logger *slog.Logger, level slog.Level) *http.Server {
	return &http.Server{
		Handler: handler, ErrorLog: slog.NewLogLogger(logger.Handler(), level),
		ReadHeaderTimeout: 10 * time.Second, ReadTimeout: time.Minute, IdleTimeout: 2 * time.Minute, MaxHeaderBytes: 64 * units.KiB,
	}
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
