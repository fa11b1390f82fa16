// Package httpapi is Sluice's HTTP interface.
package httpapi

import (
	"net/http"
	"slices"
	"strings"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/service"
)

// A route is one method on one path.
type route struct {
	method, path string
	params       []string // the query parameters that it takes
	handle       func(*call) error
}

func routes(metrics http.Handler) []route {
	const q = "/v1/queues/{queue}"
	paging := []string{"state", "key", "cursor", "limit"}
	return []route{
		{http.MethodGet, "/healthz", nil, health},
		{http.MethodGet, "/readyz", nil, readiness},
		{http.MethodGet, "/metrics", nil, func(c *call) error { metrics.ServeHTTP(c.w, c.r); return nil }},
		{http.MethodGet, "/v1/nodes", nil, listNodes},
		{http.MethodGet, "/v1/queues", nil, listQueues},
		{http.MethodGet, q, nil, showQueue},
		{http.MethodPost, q + "/jobs", nil, submit},
		{http.MethodPost, q + "/batch", nil, submitBatch},
		{http.MethodGet, q + "/jobs", paging, listJobs},
		{http.MethodGet, q + "/jobs/{id}", nil, showJob},
		{http.MethodDelete, q + "/jobs/{id}", nil, cancelJob},
		{http.MethodPost, q + "/pull", nil, pull},
		{http.MethodPost, q + "/settle", nil, settle},
		{http.MethodGet, q + "/keys", paging, listKeys},
		{http.MethodPost, q + "/pause", nil, setPaused(true)},
		{http.MethodPost, q + "/resume", nil, setPaused(false)},
		{http.MethodPost, q + "/purge", nil, purge},
		{http.MethodPost, q + "/replay", nil, replay},
		{http.MethodPost, q + "/override", nil, override},
		{http.MethodPost, "/v1/check", nil, check},
		{http.MethodGet, "/v1/limits", nil, listLimits},
		{http.MethodGet, "/v1/limits/{limit}", nil, showLimit},
		{http.MethodPost, "/v1/limits/{limit}/reset", nil, resetLimit},
	}
}

// New returns the handler of every route.
func New(svc *service.Service, metrics http.Handler) http.Handler {
	mux := http.NewServeMux()
	allowed := make(map[string][]string)
	for _, rt := range routes(metrics) {
		mux.Handle(rt.method+" "+rt.path, rt.handler(svc))
		allowed[rt.path] = append(allowed[rt.path], rt.method)
	}
	for path, methods := range allowed {
		slices.Sort(methods)
		allow := strings.Join(methods, ", ")
		mux.HandleFunc(path, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Allow", allow)
			Refuse(w, wire.ErrMethodNotAllowed.Withf("this route takes %s, not %.20s", allow, r.Method))
		})
	}
	mux.HandleFunc("/", func(w http.ResponseWriter, r *http.Request) {
		Refuse(w, wire.ErrUnknownRoute.Withf("there is no route %.120q; GET /v1/queues lists the queues", r.URL.Path))
	})
	return mux
}

func (rt route) handler(svc *service.Service) http.HandlerFunc {
	ofQueue, strict := strings.Contains(rt.path, "{queue}"), strings.HasPrefix(rt.path, "/v1/")
	return func(w http.ResponseWriter, r *http.Request) {
		c := &call{w: w, r: r, svc: svc}
		defer c.freeBody()
		var err error
		if ofQueue {
			c.queue, err = svc.Queue(r.PathValue("queue"))
		}
		if err == nil && strict {
			err = c.parseQuery(rt.params)
		}
		if err == nil {
			err = rt.handle(c)
		}
		if err != nil {
			Refuse(w, err)
		}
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
