package gateway

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/guard"
	"github.com/sluice/sluice/shaper/internal/route"
)

// logEvery is the least time between two lines about upstreams that fail.
const logEvery = 10 * time.Second

// A proxy forwards the requests that may go on.
type proxy struct {
	transports transports
	buffers    buffers
	logger     *slog.Logger
	reverse    httputil.ReverseProxy // each call fills in a copy
	metrics    *metrics
	loggedAt   atomic.Int64
}

func newProxy(logger *slog.Logger, m *metrics) *proxy {
	p := &proxy{logger: logger, metrics: m}
	p.reverse = httputil.ReverseProxy{BufferPool: &p.buffers, ErrorLog: slog.NewLogLogger(logger.Handler(), slog.LevelDebug)}
	return p
}

func (p *proxy) forward(c *call) {
	if c.duplex = c.body != nil && c.r.ProtoMajor == 1; c.duplex {
		_ = c.control.EnableFullDuplex() // the upstream may answer while the body is still being sent
	}
	reverse := p.reverse
	reverse.Transport = p.transports.within(c.entry.Timeout)
	reverse.Rewrite, reverse.ModifyResponse = c.rewrite, c.amend
	reverse.ErrorHandler = func(_ http.ResponseWriter, _ *http.Request, err error) { wire.WriteProblem(c, p.blame(c, err)) }
	reverse.ServeHTTP(c, c.r)
}

func (c *call) rewrite(pr *httputil.ProxyRequest) {
	aim(pr.Out, c.entry, c.r.Host, c.req.Path, c.req.Query)
	c.setForwarded(pr.Out.Header)
	delete(pr.Out.Header, "Expect") // the gateway has answered it
	// After an upgrade to HTTP/2, further requests would pass unseen.
	if upgrade := pr.Out.Header["Upgrade"]; upgrade != nil && strings.Contains(strings.ToLower(upgrade[0]), "h2") {
		delete(pr.Out.Header, "Upgrade")
		delete(pr.Out.Header, "Connection")
	}
}

// amend lets an upstream's own rate limit figures stand, since they cannot be given twice.
func (c *call) amend(response *http.Response) error {
	if response.Header["X-Ratelimit-Limit"] != nil || response.Header["X-Ratelimit-Remaining"] != nil {
		for _, name := range []string{"X-Ratelimit-Limit", "X-Ratelimit-Remaining", "X-Ratelimit-Reset"} {
			delete(c.Header(), name)
		}
	}
	if response.Header["Content-Type"] == nil {
		c.Header()["Content-Type"] = nil // or the server would guess one
	}
	return nil
}

// aim points a request at a route's upstream. The path is escaped.
func aim(out *http.Request, entry *route.Entry, host, path, query string) {
	u := entry.Upstream
	if u.Path != "" {
		path = strings.TrimSuffix(u.EscapedPath(), "/") + path
	}
	plain, _ := url.PathUnescape(path) // the server has refused a malformed escape
	*out.URL = url.URL{Scheme: u.Scheme, Host: u.Host, Path: plain, RawPath: path, RawQuery: query}
	if out.Host = ""; entry.PreserveHost {
		out.Host = host
	}
}

// setForwarded says who asked. What the peer says of that is passed on only if it is trusted.
func (c *call) setForwarded(out http.Header) {
	chain, scheme := c.req.Peer.String(), "http"
	if c.r.TLS != nil {
		scheme = "https"
	}
	if !c.req.Trusted {
		for name := range out {
			if isForwarding(name) {
				delete(out, name)
			}
		}
	} else if before := c.r.Header["X-Forwarded-For"]; before != nil {
		chain = strings.Join(before, ", ") + ", " + chain
	}
	values := []string{chain, c.r.Host, scheme}
	out["X-Forwarded-For"], out["X-Forwarded-Host"], out["X-Forwarded-Proto"] = values[:1:1], values[1:2:2], values[2:]
	for _, name := range []string{"Forwarded", "X-Forwarded-Host", "X-Forwarded-Proto"} {
		if told := c.r.Header[name]; told != nil && c.req.Trusted {
			out[name] = told
		}
	}
}

func isForwarding(name string) bool {
	switch name {
	case "Forwarded", "X-Real-Ip", "X-Forwarded-Port", "X-Forwarded-Scheme", "X-Forwarded-Ssl":
		return true
	}
	return false
}

// blame says whose fault it is that a request got no response.
func (p *proxy) blame(c *call, err error) error {
	if failure := c.body.failure(); failure != nil {
		return guard.BodyError(failure, c.patience)
	}
	if c.r.Context().Err() != nil {
		return context.Canceled
	}
	if noRoom, ok := errors.AsType[*queue.Error](err); ok {
		return noRoom // for a connection, so the upstream was not asked
	}
	p.metrics.upstreamErrors.WithLabelValues(c.entry.Name).Inc()
	now, last := time.Now().UnixNano(), p.loggedAt.Load()
	if (now-last > int64(logEvery) || now < last) && p.loggedAt.CompareAndSwap(last, now) {
		p.logger.Warn("an upstream gave no response", "route", c.entry.Name, "upstream", c.entry.Upstream.Host, "cause", discreet(err))
	}
	if timedOut(err) {
		return wire.ErrGatewayTimeout.Withf("the upstream did not answer within %s", units.FormatDuration(c.entry.Timeout))
	}
	return wire.ErrBadGateway.Withf("the upstream cannot be reached, or gave no usable response")
}

// buffers is an [httputil.BufferPool].
type buffers struct {
	pool sync.Pool
}

type buffer = [32 * units.KiB]byte

func (b *buffers) Get() []byte {
	if spare, ok := b.pool.Get().(*buffer); ok {
		return spare[:]
	}
	return new(buffer)[:]
}

func (b *buffers) Put(used []byte) { b.pool.Put((*buffer)(used)) }
