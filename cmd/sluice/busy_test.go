package main

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
)

const traceparent = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"

// private is in every payload, key, header and secret that a busy node is given.
const private = "hush"

var signingKey = private + base64.StdEncoding.EncodeToString([]byte(strings.Repeat("k", 24)))

const busyConfig = `
limits: {closed: {rate: 0/s}, wide: {rate: 1000/s}}
queues:
  q: {rate: 1000/s, cost_rate: 9000/s, capacity: 3, budgets: [{limit: wide}]}
  later: {rate: 1000/s}
  relayed: {rate: 1000/s, ` + fromIn + `, ` + toOut + `}
  pushed:
    rate: 1000/s
    deliver: {http: {url: "UPSTREAM/pushed?key=hush-url", secrets: ["${SIGNING_KEY}"], headers: {X-Key: hush-header}}}
routes:
  - {match: {path: /deferred}, upstream: UPSTREAM, limits: [{limit: closed, key: ["cookie:sid"]}], on_limit: defer, queue: later}
  - {match: {path: /}, upstream: UPSTREAM}
tokens:
  - {name: ops, secret: hush-ops, can: [admin]}
  - {name: streams, secret: hush-streams, can: [streams]}`

// A busy node has had work, and trouble, on each of its paths.
type busy struct {
	*sluicetest.Node
	traces sync.Map // by path, the traceparent that reached its end
}

func startBusy(t *testing.T, env ...string) *busy {
	t.Helper()
	b := new(busy)
	b.Node, _ = startGateway(t, busyConfig, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if r.URL.Path == "/broken" {
			panic(http.ErrAbortHandler)
		}
		b.traces.Store(r.URL.Path, r.Header.Get("Traceparent"))
		http.Error(w, "refused: "+string(body), http.StatusBadRequest) // as receivers do, it repeats what it was sent
	}, append(env, "SIGNING_KEY="+signingKey)...)
	headers := []string{bearer("ops"), "traceparent: " + traceparent, "Sluice-Key: hush-key", "Sluice-Meta-A: hush-meta", "Cookie: sid=hush-cookie"}
	nc := connectAs(b.Node, "ops")
	message := func(subject, body string) *nats.Msg {
		return &nats.Msg{Subject: subject, Data: []byte(body), Header: nats.Header{"traceparent": {traceparent}}}
	}

	b.Do("POST /v1/queues/q/jobs", "hush-http", headers...).Want(http.StatusAccepted)
	b.Do("POST /v1/queues/q/batch", fmt.Sprintf(`{"jobs": [{"body": "hush-batch", "traceparent": %q}]}`, traceparent), bearer("ops")).Want(http.StatusOK)
	must(nc.RequestMsg(message("sluice.submit.q", "hush-nats"), sluicetest.Patience))(t)
	b.Do("POST /v1/queues/q/jobs", "hush-full", headers...).Want(http.StatusTooManyRequests)
	b.Do("POST /v1/queues/q/jobs", "hush-stranger", bearer("wrong")).Want(http.StatusUnauthorized)
	for _, job := range append(
		ask[wire.PullResponse](t, nc, "sluice.pull.q", "{}").Jobs[:1], b.pull(), b.pull(),
	) {
		b.traces.Store(*job.Body, job.Traceparent)
		b.Do("POST /v1/queues/q/settle", fmt.Sprintf(`{"settlements": [{"lease": %q, "outcome": "fail", "error": "hush-error"}]}`, job.Lease), bearer("ops"))
	}
	_ = nc.Publish("sluice.batch.q", []byte(`{"jobs": [hush-unheard]}`)) // its refusal is waited for below

	b.Do("POST /v1/queues/pushed/jobs", "hush-push", append(headers, "Prefer: wait=60")...).Want(http.StatusOK)
	awaitAnswer(t, b.Node, deferVia(t, b.Node, "POST /deferred?a=hush-query", "hush-deferred", headers...).StatusURL)
	via(t, b.GatewayURL, "POST /live", "hush-live", headers...).Want(http.StatusBadRequest)
	via(t, b.GatewayURL, "POST /broken?a=hush-query", "hush-broken", headers...).Want(http.StatusBadGateway)

	js := must(jetstream.New(connectAs(b.Node, "streams")))(t)
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in.*"}}))(t)
	unfit := message("in.k", "hush-unfit")
	unfit.Header.Set("Sluice-Cost", "much")
	must(js.PublishMsg(t.Context(), unfit))(t)
	must(js.PublishMsg(t.Context(), message("in.k", "hush-sourced")))(t)
	relayed := must(awaitWorkers(t, b.Node, js).Next(jetstream.FetchMaxWait(sluicetest.Patience)))(t)
	b.traces.Store(string(relayed.Data()), relayed.Headers().Get("traceparent"))
	b.AwaitLog("has no reply subject")
	return b
}

func (b *busy) pull() *wire.Job {
	return sluicetest.Decode[wire.PullResponse](b.Do("POST /v1/queues/q/pull", "{}", bearer("ops")).Want(http.StatusOK)).Jobs[0]
}

func TestATraceReachesTheEndOfEveryPath(t *testing.T) {
	t.Parallel()
	b := startBusy(t)
	for _, path := range []string{"hush-http", "hush-batch", "hush-nats", "hush-sourced", "/pushed", "/deferred", "/live"} {
		if got, _ := b.traces.Load(path); got != traceparent {
			t.Errorf("%s: the traceparent is %v", path, got)
		}
	}
}
