package gateway

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/shaper/internal/connections"
)

// transports has one for each timeout that a route has had, so connections outlive a change of routes.
type transports struct {
	mu        sync.RWMutex
	byTimeout map[time.Duration]*http.Transport
	budget    *connections.Budget // nil for none
}

// DialWithin keeps the connections to upstreams within a budget. Call it before the first request.
func (g *Gateway) DialWithin(budget *connections.Budget) { g.proxy.transports.budget = budget }

func (t *transports) within(timeout time.Duration) *http.Transport {
	t.mu.RLock()
	found := t.byTimeout[timeout]
	t.mu.RUnlock()
	if found != nil {
		return found
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byTimeout == nil {
		t.byTimeout = map[time.Duration]*http.Transport{}
	}
	if t.byTimeout[timeout] == nil {
		t.byTimeout[timeout] = &http.Transport{
			DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext, TLSHandshakeTimeout: 10 * time.Second,
			ResponseHeaderTimeout: timeout, MaxResponseHeaderBytes: 256 * units.KiB,
			MaxIdleConnsPerHost: 1024, IdleConnTimeout: 90 * time.Second,
			ForceAttemptHTTP2: true, DisableCompression: true, Proxy: refuseRepeat,
		}
		t.budget.Attach(t.byTimeout[timeout], connections.Upstream) // for as long as the node runs
	}
	return t.byTimeout[timeout]
}

func (t *transports) closeIdle() {
	t.mu.RLock()
	defer t.mu.RUnlock()
	for _, transport := range t.byTimeout {
		transport.CloseIdleConnections()
	}
}

// timedOut reports whether an upstream was reached and then took too long.
func timedOut(err error) bool {
	_, network := errors.AsType[*net.OpError](err)
	return !network && errors.Is(err, context.DeadlineExceeded)
}

// discreet returns as much of a transport's error as is safe to show. Its other
// errors quote what was sent or received, which may be a cookie.
func discreet(err error) error {
	if network, ok := errors.AsType[*net.OpError](err); ok {
		return network
	}
	if certificate, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return certificate
	}
	switch {
	case timedOut(err):
		return errors.New("the route's timeout passed")
	case errors.Is(err, context.Canceled):
		return context.Canceled
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return errors.New("the upstream closed the connection")
	}
	return errors.New("the upstream broke off, or does not speak the protocol in its URL")
}
