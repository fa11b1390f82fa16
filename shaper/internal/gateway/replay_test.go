package gateway

import (
	"net/http"
	"sync/atomic"
	"testing"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/queue"
)

func TestAReplayWhoseConnectionBreaksIsNotRepeatedOutsideThePace(t *testing.T) {
	for method, body := range map[string]string{"POST": "x", "DELETE": "", "GET": "", "HEAD": "", "OPTIONS": "", "TRACE": ""} {
		t.Run(method, func(t *testing.T) { breakUnderReplay(t, method, body) })
	}
}

func breakUnderReplay(t *testing.T, method, body string) {
	const config = `
limits: {api: {rate: 100/s}}
queues: {q: {rate: 1/s}}
routes: [{match: {path: /}, upstream: UPSTREAM, limits: [{limit: api}], on_limit: defer, queue: q}]`
	var replays atomic.Int32
	r := start(t, config, func(_ http.ResponseWriter, req *http.Request) {
		if req.Header.Get("Idempotency-Key") == "id" && req.Header.Get("X-Idempotency-Key") == "k" {
			replays.Add(1)
			panic(http.ErrAbortHandler)
		}
	}, 0)
	r.do("GET /", "").Want(http.StatusOK) // net/http repeats a request only on a connection that it has used before

	stored := deferred.Request{Method: method, Path: "/", Header: http.Header{"X-Idempotency-Key": {"k"}}, Body: []byte(body)}
	request, err := r.replayRequest(t.Context(), &queue.Job{ID: "id", Queue: "q", Payload: stored.Encode()})
	if err != nil {
		t.Fatal(err)
	}
	response, err := replayTransport{&r.proxy.transports}.RoundTrip(request)
	if err == nil {
		response.Body.Close()
	}
	if err == nil || replays.Load() != 1 {
		t.Errorf("got %v after %d requests", err, replays.Load())
	}
}
