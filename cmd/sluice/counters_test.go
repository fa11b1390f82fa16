package main

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

func TestAFloodOfKeysPastTheCapHarmsOnlyItsLimit(t *testing.T) {
	t.Parallel()
	n, _ := startGateway(t, `
limits: {flooded: {rate: 1/day}, quiet: {rate: 1/day}}
routes:
  - {match: {path: "/{user}"}, upstream: UPSTREAM, limits: [{limit: flooded, key: ["path:user"]}]}`,
		func(http.ResponseWriter, *http.Request) {}, "SLUICE_MAX_COUNTERS=80")
	const share = 10 + 40 // an eighth of the cap, and two thirds of the 60 in common
	for i := range 200 {
		response := via(t, n.GatewayURL, fmt.Sprint("GET /", i), "")
		if i < share {
			response.Want(http.StatusOK)
		} else {
			response.WantProblem(http.StatusTooManyRequests, "rate_limited", "80 counters that are kept in memory (SLUICE_MAX_COUNTERS)")
		}
	}
	for i := range 20 {
		n.Do("POST /v1/check", oneCheck("quiet", fmt.Sprint(i))).Want(http.StatusOK)
	}
	if held := n.Metric("sluice_limit_memory_keys"); held != share+20 {
		t.Errorf("%v counters are held", held)
	}
	if r := resultOf(n, "flooded", "new"); r.Allowed || !strings.Contains(r.Reason, "SLUICE_MAX_COUNTERS") {
		t.Errorf("a check of a new key got %+v", r)
	}
	if full := n.Metric(`sluice_limit_memory_full_total{limit="flooded"}`); full != 200-share+1 {
		t.Errorf("%v checks found no room", full)
	}
	n.AwaitLog("new keys follow on_store_error.*SLUICE_MAX_COUNTERS")
}
