// Package middleware limits the requests of a net/http server inside the
// program, by the same rules as Sluice's gateway. It needs no running Sluice,
// and links no NATS server.
//
// [New] applies one limit under a key of the program's choosing. [Load] applies
// the routes of a configuration file. With a Redis, counters are shared with
// every program and Sluice node that uses the same one.
package middleware

import (
	"fmt"
	"log/slog"
	"net/http"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/config"
	"github.com/sluice/sluice/shaper/internal/guard"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/route"
)

// A KeyFunc says whose request this is, typically from what authentication has
// put in its context. Requests with the same key share a counter.
type KeyFunc func(*http.Request) string

// Options may all be left out.
type Options struct {
	// Keys gives limits, by name, a key function in place of the key that routes give them.
	Keys map[string]KeyFunc
	// RedisURL keeps the counters in Redis, and is written like SLUICE_REDIS_URL.
	// Without it they are in this process's memory.
	RedisURL  string
	Namespace string       // the prefix of Redis keys; default "sluice"
	Logger    *slog.Logger // hears when Redis fails, why, and when it recovers
	// MaxCounters bounds the counters in memory, like SLUICE_MAX_COUNTERS: 2,000,000 by default.
	MaxCounters int
}

// A Middleware is safe for concurrent use. All the handlers that it wraps share its counters.
type Middleware struct {
	limits *limiter.Limiter
	guard  *guard.Guard
	table  *route.Table
}

// New returns a middleware that refuses, with a 429, any request over one limit.
// A nil key counts by the address of the connection's peer.
func New(name string, limit algorithms.Config, key KeyFunc, opts Options) (*Middleware, error) {
	if err := wire.CheckName(name); err != nil {
		return nil, err
	}
	all := route.Default()
	all.Limits = []route.Limit{{Name: name, Key: []route.Part{{Source: route.FromIP}}, Func: key}}
	return build(map[string]limiter.Config{name: {Config: limit}}, route.Config{Routes: []route.Route{all}}, &opts)
}

// Load returns a middleware with the limits, routes and trusted_proxies of a
// configuration file. A request that no route matches goes on, and upstreams are
// ignored. There is no queue here, so a route that defers is an error.
func Load(path string, opts Options) (*Middleware, error) {
	file, err := config.Load(path)
	if err != nil {
		return nil, err
	}
	if len(file.Gateway.Routes) == 0 {
		return nil, fmt.Errorf("%s: there are no routes, so nothing would be limited", path)
	}
	for _, r := range file.Gateway.Routes {
		if r.OnLimit == route.Defer {
			return nil, fmt.Errorf("%s: the route %s has on_limit: defer, which only the gateway can do: use reject or hold", path, r.Name())
		}
	}
	return build(file.Limits, file.Gateway, &opts)
}

func build(limits map[string]limiter.Config, routes route.Config, opts *Options) (*Middleware, error) {
	for name, key := range opts.Keys {
		if !setKey(routes.Routes, name, key) {
			return nil, fmt.Errorf("there is a key function for %.70q, and no route has such a limit", name)
		}
	}
	if opts.MaxCounters < 0 {
		return nil, fmt.Errorf("the option MaxCounters must be above zero, not %d", opts.MaxCounters)
	}
	settings := limiter.Options{Logger: opts.Logger, MaxKeys: opts.MaxCounters, MaxKeysSetting: "MaxCounters"}
	if opts.RedisURL != "" {
		store, err := redisstore.Open(opts.RedisURL, redisstore.Options{Namespace: opts.Namespace})
		if err != nil {
			return nil, err
		}
		settings.Shared = store
	}
	l, err := limiter.New(limits, settings)
	if err != nil {
		return nil, err // it has closed the store
	}
	l.MonitorStore()
	return &Middleware{limits: l, guard: guard.New(l), table: route.NewTable(routes)}, nil
}

func setKey(routes []route.Route, name string, key KeyFunc) (found bool) {
	for _, r := range routes {
		for i, limit := range r.Limits {
			if limit.Name == name {
				r.Limits[i].Func, found = key, true
			}
		}
	}
	return found
}

// Wrap returns a handler that calls next for the requests that may go on, and
// answers the others with a problem (RFC 9457). Both get the rate limit headers.
func (m *Middleware) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		req := m.table.Read(r)
		req.SentPath = route.EscapedPath(r.URL)
		ruling, err := m.table.Rule(req)
		if err == nil {
			if r.ContentLength != 0 {
				r = new(*r) // a request that is held gets another Body
			}
			_, err = m.guard.Admit(w, r, &ruling)
		}
		if err != nil {
			wire.WriteProblem(w, err)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// Close answers the requests that are held with a 503, and releases the counters.
func (m *Middleware) Close() error {
	m.guard.Drain()
	return m.limits.Close()
}
