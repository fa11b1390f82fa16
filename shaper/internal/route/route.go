// Package route decides which rules apply to an HTTP request, and under which
// keys it is counted. It does no I/O.
//
// Servers disagree on what a request means: whether %2F parts two segments,
// whether letter case counts, which of two headers wins. So a request is served
// by the route that net/http would choose, and counted under every reading of it.
package route

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"time"
)

// The defaults of a [Route].
const (
	defaultMaxHold = 10 * time.Second
	defaultMaxHeld = 1000
	defaultTimeout = time.Minute
)

// MaxLimits is the most limits that one route may have.
const MaxLimits = 16

// Reserved is the first segment of the paths that the gateway answers itself.
const Reserved = "_sluice"

// Config is the routes of a configuration file, in order.
type Config struct {
	Routes         []Route
	TrustedProxies Networks
}

// DefersTo reports whether any route stores requests in the named queue.
func (c Config) DefersTo(queueName string) bool {
	return slices.ContainsFunc(c.Routes, func(r Route) bool { return r.Queue == queueName })
}

// OnLimit is what becomes of a request that is over a limit.
type OnLimit string

// The choices, as a configuration file names them.
const (
	Reject OnLimit = "reject"
	Hold   OnLimit = "hold"
	Defer  OnLimit = "defer"
)

// A Route is the rules for some requests.
type Route struct {
	Methods []string // in upper case; none means any
	Host    string   // as from [HostName]; empty means any
	Path    Pattern

	Upstream     *url.URL // nil on a route that is only for forward auth or the middleware
	PreserveHost bool
	Timeout      time.Duration // for the upstream to begin its answer

	Limits   []Limit
	AllowIPs Networks
	DenyIPs  Networks

	OnLimit OnLimit
	MaxHold time.Duration
	MaxHeld int
	Queue   string
}

// A Limit names a limit and says what its key is made of.
type Limit struct {
	Name string
	Key  []Part
	Func func(*http.Request) string // if set, stands in for Key
}

// Default returns a route that matches everything and limits nothing.
func Default() Route {
	return Route{Path: everything, Timeout: defaultTimeout, OnLimit: Reject, MaxHold: defaultMaxHold, MaxHeld: defaultMaxHeld}
}

// Name writes what the route matches as net/http would: "POST shop.example/orders/{id}".
func (r *Route) Name() string {
	return strings.TrimSpace(strings.Join(r.Methods, ",") + " " + r.Host + r.Path.text)
}

func (r *Route) takes(method, host string) bool {
	if r.Host != "" && r.Host != host {
		return false
	}
	for _, m := range r.Methods {
		if m == method || m == "GET" && method == "HEAD" {
			return true
		}
	}
	return r.Methods == nil
}

// HostName returns a Host header in lower case, without its port, brackets or final dot.
func HostName(host string) string {
	if i := strings.LastIndexByte(host, ':'); i > strings.LastIndexByte(host, ']') && (host[0] == '[' || strings.IndexByte(host, ':') == i) {
		host = host[:i]
	}
	host = strings.TrimRight(strings.Trim(host, "[]"), ".")
	if strings.Contains(host, ":") {
		if ip, err := netip.ParseAddr(host); err == nil {
			return ip.String()
		}
	}
	return strings.ToLower(host)
}
