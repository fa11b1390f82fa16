package main

import (
	"net/http"
	"testing"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func TestEveryNodeGivesTheOwnersTotalsAndHeaviestKeys(t *testing.T) {
	t.Parallel()
	c := sluicetest.StartCluster(t, natstest.Start(t).URL(), 2, "queues: {q: {rate: 2/s}}")
	c[0].Do("POST /v1/queues/q/batch", `{"jobs": [{"key": "a", "body": 1}, {"key": "z", "body": 2}, {"key": "z", "body": 3}]}`).Want(http.StatusOK)
	for _, n := range c {
		s := sluicetest.Decode[queue.Status](n.Do("GET /v1/queues/q", "").Want(http.StatusOK))
		if s.Totals.Accepted != 3 || !s.Totals.At.After(s.Totals.Since) || s.Keys != 2 || s.DrainMS != 1500 {
			t.Errorf("got the status %+v", s)
		}
		page := sluicetest.Decode[wire.KeyPage](n.Do("GET /v1/queues/q/keys?sort=heaviest&limit=1", "").Want(http.StatusOK))
		if len(page.Keys) != 1 || page.Keys[0].Key != "z" || page.Keys[0].DrainMS != 1000 || page.Cursor != "" {
			t.Errorf("got the keys %+v", page)
		}
	}
	if node := sluicetest.Decode[wire.LimitsResponse](c[1].Do("GET /v1/limits", "").Want(http.StatusOK)).Node; node != "n1" {
		t.Errorf("the limits are counted by %q", node)
	}
	c[0].Do("GET /v1/queues/q/keys?sort=size", "").WantProblem(http.StatusBadRequest, "invalid_request", "name or heaviest")
	c[0].Do("GET /v1/queues/q/keys?sort=heaviest&state=dead", "").WantProblem(http.StatusBadRequest, "invalid_request", "takes no key, state")
}
