// Package gateway is the reverse proxy. It passes on the requests that their
// routes allow, and rejects, holds or defers the others. Under /_sluice/ it
// answers for deferred requests, and tells other proxies what to do with theirs.
package gateway

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/guard"
	"github.com/sluice/sluice/shaper/internal/route"
	"github.com/sluice/sluice/shaper/internal/service"
)

const ownPrefix = "/" + route.Reserved + "/"

// Options are what a gateway needs beside its routes. All may be left out.
type Options struct {
	Logger  *slog.Logger
	Metrics prometheus.Registerer
	// Patience is how long a client may go without sending or taking a byte of a body. Default 30s.
	Patience time.Duration
}

// A Gateway is an [http.Handler].
type Gateway struct {
	svc      *service.Service
	guard    *guard.Guard
	table    atomic.Pointer[route.Table]
	proxy    *proxy
	metrics  *metrics
	patience time.Duration
}

// New returns a gateway on the service's limits and queues.
func New(svc *service.Service, routes route.Config, opts Options) *Gateway {
	g := &Gateway{svc: svc, guard: guard.New(svc.Limits), patience: cmp.Or(opts.Patience, 30*time.Second)}
	g.metrics = newMetrics(g)
	g.proxy = newProxy(cmp.Or(opts.Logger, slog.Default()), g.metrics)
	g.SetRoutes(routes)
	if opts.Metrics != nil {
		opts.Metrics.MustRegister(g.metrics)
	}
	return g
}

// SetRoutes replaces the routes. Requests under way keep theirs, and deferred
// ones are replayed by the new. The limits and queues that they name must be there.
func (g *Gateway) SetRoutes(routes route.Config) { g.table.Store(route.NewTable(routes)) }

// Drain answers the requests that are held with a 503.
func (g *Gateway) Drain() { g.guard.Drain() }

// Close closes the idle connections to upstreams.
func (g *Gateway) Close() { g.proxy.transports.closeIdle() }

func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	table := g.table.Load()
	c := newCall(w, r, g.patience)
	defer c.finish()
	c.req = table.Read(r)
	var err error
	if own, ok := strings.CutPrefix(c.req.Path+"/", ownPrefix); ok {
		err = g.serveOwn(c, table, strings.Split(strings.TrimRight(own, "/"), "/"))
	} else {
		err = g.serveRoute(c, table)
	}
	if err != nil {
		wire.WriteProblem(c, err)
	}
}

func (g *Gateway) serveOwn(c *call, table *route.Table, path []string) error {
	switch {
	case path[0] == "requests" && len(path) == 4:
		return g.serveStatus(c, table, path[1], path[2], path[3])
	case path[0] == "auth" && len(path) == 1:
		return g.authorize(c, table)
	case path[0] == "auth" && len(path) == 2 && path[1] == "nginx":
		return g.authorizeForNginx(c, table)
	}
	return noRoute(c)
}

func noRoute(c *call) error {
	return wire.ErrUnknownRoute.Withf("no route takes %.20s %.120q", c.r.Method, c.req.Path)
}

func (g *Gateway) serveRoute(c *call, table *route.Table) error {
	ruling, err := table.Rule(c.req)
	// CONNECT asks for a tunnel, and has no path.
	if err == nil && (ruling.Entry == nil || ruling.Entry.Upstream == nil || c.req.Method == http.MethodConnect) {
		err = noRoute(c)
	}
	if err != nil {
		g.metrics.count("", outcomeOf(false, err))
		return err
	}
	c.entry = ruling.Entry

	// The queue's budget cannot stand in for a counter that only this request has.
	deferrable := c.entry.OnLimit == route.Defer && len(ruling.Counters) > 0 && !ruling.Ambiguous && !ruling.Forbidden && !upgrades(c.r)
	if deferrable && g.wasDeferred(c, ruling.Counters[0].Key) {
		return g.deferRequest(c, ruling.Counters[0].Key)
	}
	waited, err := g.guard.Admit(c, c.r, &ruling)
	if deferrable && !waited && errors.Is(err, queue.ErrRateLimited) {
		return g.deferRequest(c, ruling.Counters[0].Key)
	}
	if g.metrics.count(c.entry.Name, outcomeOf(waited, err)); err == nil {
		g.proxy.forward(c)
	}
	return err
}

// upgrades reports whether r asks for another protocol, other than by the offer
// of HTTP/2 that some clients add to every request.
func upgrades(r *http.Request) bool {
	protocol := r.Header.Get("Upgrade")
	return protocol != "" && !strings.EqualFold(protocol, "h2c")
}

// outcomeOf names, for the metrics, what became of a request that was not deferred.
func outcomeOf(waited bool, err error) string {
	switch {
	case err == nil && waited:
		return "held"
	case err == nil:
		return "passed"
	case errors.Is(err, context.Canceled):
		return "abandoned"
	}
	return wire.ProblemOf(err).Code
}
