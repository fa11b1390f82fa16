package gateway

import (
	"cmp"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/route"
)

// authorize answers a proxy that asks whether a request may go on: 200, or the
// refusal to pass to its client. The proxy does its own routing, so a request
// that no route matches is allowed.
func (g *Gateway) authorize(c *call, table *route.Table) error {
	req, err := original(c)
	if err != nil {
		return err
	}
	ruling, err := table.Rule(req)
	var waited bool
	if err == nil {
		waited, err = g.guard.Admit(c, c.r, &ruling)
	}
	var name string
	if ruling.Nearest != nil {
		name = ruling.Nearest.Name
	}
	if g.metrics.count(name, outcomeOf(waited, err)); err == nil {
		c.WriteHeader(http.StatusOK)
	}
	return err
}

// authorizeForNginx makes every refusal a 403, as auth_request turns any but
// that and 401 into a 500. The true status and the code go in headers.
func (g *Gateway) authorizeForNginx(c *call, table *route.Table) error {
	err := g.authorize(c, table)
	if err == nil {
		return nil
	}
	problem := wire.ProblemOf(err)
	c.Header().Set("Sluice-Status", strconv.Itoa(problem.Status))
	if c.Header().Set("Sluice-Code", problem.Code); problem.RetryAfter > 0 {
		c.Header().Set("Retry-After", strconv.FormatInt(problem.RetryAfter, 10))
	}
	return queue.ErrForbidden.Withf("%s", problem.Detail)
}

// original returns the request that a proxy asks about.
func original(c *call) (*route.Request, error) {
	if !c.req.Trusted {
		// Otherwise all of its clients would be counted as one, without a word.
		return nil, queue.ErrForbidden.Withf("forward auth is for proxies, and %s is not among trusted_proxies", c.req.Peer)
	}
	header := c.r.Header
	if len(header["X-Forwarded-Method"]) != 1 || len(header["X-Forwarded-Uri"]) != 1 || len(header["X-Forwarded-Host"]) > 1 {
		return nil, queue.ErrInvalid.Withf("forward auth needs one X-Forwarded-Method, one X-Forwarded-Uri and at most one X-Forwarded-Host")
	}
	target, _, _ := strings.Cut(header.Get("X-Forwarded-Uri"), "#") // which nginx lets through
	u, err := url.ParseRequestURI(target)
	if err != nil {
		return nil, queue.ErrInvalid.Withf("X-Forwarded-Uri is not a path with an optional query")
	}
	req := *c.req
	req.Method, req.Host = strings.ToUpper(header.Get("X-Forwarded-Method")), route.HostName(cmp.Or(header.Get("X-Forwarded-Host"), c.r.Host))
	req.SentPath, req.Query = route.EscapedPath(u), u.RawQuery
	req.Path = route.Clean(req.SentPath)
	return &req, nil
}
