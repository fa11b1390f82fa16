// Package httpapi is Sluice's HTTP interface.
package httpapi

import (
	"net/http"
	"slices"
	"strings"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/buffers"
	"github.com/sluice/sluice/shaper/internal/console"
	"github.com/sluice/sluice/shaper/internal/service"
)

// A route is one method on one path.
type route struct {
	method, path string
	need         need
	params       []string // the query parameters that it takes
	handle       func(*call) error
}

func routes(metrics http.Handler) []route {
	const q = "/v1/queues/{queue}"
	paging := []string{"state", "key", "cursor", "limit"}
	return []route{
		{http.MethodGet, "/healthz", public, nil, health},
		{http.MethodGet, "/readyz", public, nil, readiness},
		{http.MethodGet, "/readyz/node", public, nil, nodeReadiness},
		{http.MethodGet, "/metrics", toRead, nil, scrape(metrics)},
		{http.MethodGet, "/v1/token", toBeTold, nil, showToken},
		{http.MethodGet, "/v1/nodes", toRead, nil, listNodes},
		{http.MethodGet, "/v1/queues", toList, nil, listQueues},
		{http.MethodGet, q, toRead, nil, showQueue},
		{http.MethodPost, q + "/jobs", toSubmit, nil, submit},
		{http.MethodPost, q + "/batch", toSubmit, nil, submitBatch},
		{http.MethodGet, q + "/jobs", toRead, paging, listJobs},
		{http.MethodGet, q + "/jobs/{id}", toFollow, nil, showJob},
		{http.MethodDelete, q + "/jobs/{id}", toAdmin, nil, cancelJob},
		{http.MethodPost, q + "/pull", toConsume, nil, pull},
		{http.MethodPost, q + "/settle", toConsume, nil, settle},
		{http.MethodGet, q + "/keys", toRead, append(paging, "sort"), listKeys},
		{http.MethodPost, q + "/pause", toAdmin, nil, setPaused(true)},
		{http.MethodPost, q + "/resume", toAdmin, nil, setPaused(false)},
		{http.MethodPost, q + "/purge", toAdmin, nil, purge},
		{http.MethodPost, q + "/replay", toAdmin, nil, replay},
		{http.MethodPost, q + "/override", toAdmin, nil, override},
		{http.MethodPost, "/v1/check", toCheck, nil, check},
		{http.MethodGet, "/v1/limits", toRead, nil, listLimits},
		{http.MethodGet, "/v1/limits/{limit}", toRead, nil, showLimit},
		{http.MethodPost, "/v1/limits/{limit}/reset", toAdmin, nil, resetLimit},
	}
}

// New returns the handler of every route, and of the console.
func New(svc *service.Service, gate *access.Gate, metrics http.Handler) http.Handler {
	mux := http.NewServeMux()
	console.Register(mux)
	allowed, overload := make(map[string][]string), newTurnstile()
	for _, rt := range routes(metrics) {
		mux.Handle(rt.method+" "+rt.path, rt.handler(svc, gate, overload))
		allowed[rt.path] = append(allowed[rt.path], rt.method)
	}
	for path, methods := range allowed {
		slices.Sort(methods)
		allow := strings.Join(methods, ", ")
		mux.Handle(path, route{need: toBeTold, handle: func(c *call) error {
			c.w.Header().Set("Allow", allow)
			return wire.ErrMethodNotAllowed.Withf("this route takes %s, not %.20s", allow, c.r.Method)
		}}.handler(svc, gate, overload))
	}
	mux.Handle("/", route{need: toBeTold, handle: func(c *call) error {
		return wire.ErrUnknownRoute.Withf("there is no route %.120q; GET /v1/queues lists the queues", c.r.URL.Path)
	}}.handler(svc, gate, overload))
	return mux
}

// Brief reports whether a POST is a check, or one job whose end is not waited for.
// Those come most often, and their answers are small and soon ready.
func Brief(r *http.Request) bool {
	path := r.URL.Path
	return path == "/v1/check" || strings.HasPrefix(path, "/v1/queues/") && strings.HasSuffix(path, "/jobs") && r.Header["Prefer"] == nil
}

// Urgent reports whether a request is a health check or a scrape, which is answered even when the node has no room for its connection.
func Urgent(r *http.Request) bool {
	return r.ContentLength == 0 && slices.Contains([]string{"/healthz", "/readyz", "/readyz/node", "/metrics"}, r.URL.Path)
}

func (rt route) handler(svc *service.Service, gate *access.Gate, overload *turnstile) http.HandlerFunc {
	ofQueue, strict := strings.Contains(rt.path, "{queue}"), strings.HasPrefix(rt.path, "/v1/")
	return func(w http.ResponseWriter, r *http.Request) {
		c := &call{w: w, r: r, svc: svc, overload: overload}
		defer c.held.Release()
		var err error
		c.token, err = rt.need.admit(gate, w, r)
		if err == nil && ofQueue {
			c.queue, err = svc.Queue(r.PathValue("queue"))
		}
		if err == nil && strict {
			err = c.parseQuery(rt.params)
		}
		if err == nil && !rt.need.public {
			err = c.reserve(rt.share(c))
		}
		if err == nil {
			err = rt.handle(c)
		}
		if err != nil {
			c.held.Release()
			refuse(w, err)
		}
	}
}

// share returns the part of the node's buffers that the route's requests are counted in.
func (rt *route) share(c *call) *buffers.Share {
	switch {
	case rt.need == toCheck:
		return c.svc.Shares.Checks
	case rt.need == toSubmit:
		return c.queue.Shares.Submissions
	case rt.need == toConsume:
		return c.queue.Shares.Consumers
	case c.queue != nil:
		return c.queue.Shares.Others
	case rt.path == "/metrics":
		return c.svc.Shares.Metrics
	}
	return c.svc.Shares.Others
}

// scrapePerQueue is about the memory that a queue's metrics take while they are gathered.
const scrapePerQueue = 64 * units.KiB

func scrape(h http.Handler) func(*call) error {
	return func(c *call) error {
		err := c.awaitRoom((c.svc.QueueCount() + 4) * scrapePerQueue)
		if err != nil {
			return err
		}
		limitWriting(c.w)
		h.ServeHTTP(c.w, c.r)
		return nil
	}
}

type healthy struct {
	Status string `json:"status"`
}

func health(c *call) error { return answer(c, http.StatusOK, healthy{"ok"}) }

func readiness(c *call) error {
	if err := c.svc.Ready(); err != nil {
		return err
	}
	return answer(c, http.StatusOK, healthy{"ready"})
}

func nodeReadiness(c *call) error {
	err := c.svc.NodeReady()
	if err != nil {
		return err
	}
	return answer(c, http.StatusOK, healthy{"ready"})
}
