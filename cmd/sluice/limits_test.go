package main

import (
	"errors"
	"net/http"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

const onlyLimits = `
limits:
  api: {rate: 2/h, overrides: {monitor: unlimited}}
  wide: {rate: 10/day}
  drip: {algorithm: leaky_bucket, rate: 1/h, burst: 2}
  quick: {rate: 1/100ms}
`

func oneCheck(limit, key string) string {
	return `{"checks": [{"limit": "` + limit + `", "key": "` + key + `"}]}`
}

func TestChecksOverHTTP(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, onlyLimits)
	const both = `{"checks": [{"limit": "wide", "key": "k"}, {"limit": "api", "key": "k"}]}`

	for _, bad := range []struct {
		second      string
		status      int
		code, words string
	}{
		{`{"limit": "nope"}`, 404, "unknown_limit", `"nope"`},
		{`{"limit": "api", "cost": -1}`, 400, "invalid_request", "not -1"},
		{`{"limit": "api", "cost": 1.5}`, 400, "invalid_request", "whole number"},
		{`{"limit": "api", "kye": "k"}`, 400, "invalid_request", "kye"},
		{`{"key": "k"}`, 400, "invalid_request", "name its limit"},
		{`{"limit": "api", "key": "` + strings.Repeat("k", 257) + `"}`, 400, "invalid_request", "257 bytes"},
		{`{"limit": "api", "cost": 3}`, 422, "cost_exceeds_limit", "at most 2"},
	} {
		n.Do("POST /v1/check", `{"checks": [{"limit": "wide", "key": "k"}, `+bad.second+`]}`).WantProblem(bad.status, bad.code, bad.words)
	}
	n.Do("POST /v1/check", "").WantProblem(400, "invalid_request", "checks is missing")

	first := n.Do("POST /v1/check", both).Want(http.StatusOK)
	if want := `{"allowed":true,"results":[` +
		`{"limit":"wide","allowed":true,"remaining":9,"retry_after_ms":0,"reset_ms":8640000,"delay_ms":0},` +
		`{"limit":"api","allowed":true,"remaining":1,"retry_after_ms":0,"reset_ms":1800000,"delay_ms":0}]}` + "\n"; first.Body != want {
		t.Errorf("got %s want %s", first.Body, want)
	}
	if got := first.Header.Get("RateLimit"); got != `"wide";r=9;t=8640, "api";r=1;t=1800` {
		t.Errorf("RateLimit: %s", got)
	}
	n.Do("POST /v1/check", both).Want(http.StatusOK)
	denied := n.Do("POST /v1/check", both).Want(http.StatusTooManyRequests)
	results := sluicetest.Decode[wire.CheckResponse](denied).Results
	if results[0].Remaining != 8 || results[1].Allowed || denied.Header.Get("Retry-After") != strconv.FormatInt((results[1].RetryAfterMS+999)/1000, 10) {
		t.Errorf("the denial is %s with %v", denied.Body, denied.Header)
	}

	api := sluicetest.Decode[wire.Limit](n.Do("GET /v1/limits/api", "").Want(http.StatusOK))
	if api.Rate != "2/h" || api.Counts != (wire.LimitCounts{Allowed: 2, Denied: 1}) || !api.Overrides["monitor"].Unlimited ||
		!reflect.DeepEqual(api.MostLimited, []wire.LimitedKey{{Key: "k", Denied: 1}}) {
		t.Errorf("the limit is %+v", api)
	}
	if all := sluicetest.Decode[wire.LimitsResponse](n.Do("GET /v1/limits", "")).Limits; len(all) != 4 || all[1].Name != "drip" {
		t.Errorf("the limits are %+v", all)
	}
	if got := n.Metric(`sluice_limit_checks_total{limit="api",result="denied"}`); got != 1 {
		t.Errorf("the metric shows %v denials", got)
	}

	n.Do("GET /v1/limits/nope", "").WantProblem(404, "unknown_limit", "nope")
	n.Do("POST /v1/limits/nope/reset", "").WantProblem(404, "unknown_limit", "nope")
	n.Do("POST /v1/limits/api/reset", "{}").WantProblem(400, "invalid_request", "key is missing")
	n.Do("POST /v1/limits/api/reset", `{"key": "k"}`).Want(http.StatusOK)
	n.Do("POST /v1/check", both).Want(http.StatusOK)
}

func clientsOf(t *testing.T, n *sluicetest.Node) map[string]*workers.Client {
	t.Helper()
	overHTTP, err1 := workers.NewHTTP(n.URL, nil)
	overNATS, err2 := workers.NewNATS(n.Connect(), "")
	if err := errors.Join(err1, err2); err != nil {
		t.Fatal(err)
	}
	return map[string]*workers.Client{"http": overHTTP, "nats": overNATS}
}

func TestTheClientChecksAndWaits(t *testing.T) {
	t.Parallel()
	for way, client := range clientsOf(t, sluicetest.Start(t, onlyLimits)) {
		key := way + ` "é\`
		for i, want := range []struct{ peek, allowed, delayed bool }{{true, true, false}, {false, true, false}, {false, true, true}, {}} {
			v, err := client.Check(t.Context(), workers.Check{Limit: "drip", Key: key, Peek: want.peek})
			if err != nil || v.Allowed != want.allowed || v.Delay > time.Minute != want.delayed || v.RetryAfter > time.Minute == want.allowed {
				t.Errorf("%s: check %d: %+v, %v", way, i, v, err)
			}
		}
		if _, err := client.Check(t.Context(), workers.Check{Limit: "nope"}); !errors.Is(err, queue.ErrUnknownLimit) {
			t.Errorf("%s: an unknown limit: %v", way, err)
		}
		if err := client.Wait(t.Context(), workers.Check{Limit: "api", Cost: 3}); !errors.Is(err, queue.ErrCostExceedsLimit) {
			t.Errorf("%s: a cost too large: %v", way, err)
		}
		start := time.Now()
		for range 3 {
			if err := client.Wait(t.Context(), workers.Check{Limit: "quick", Key: key}); err != nil {
				t.Fatal(err)
			}
		}
		if took := time.Since(start); took < 200*time.Millisecond {
			t.Errorf("%s: three turns at 100 ms each took %v", way, took)
		}
	}
}
