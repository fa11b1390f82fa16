package main

import (
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
)

// deferAll defers every request, by a limit that lets none through.
const deferAll = `
limits: {closed: {rate: 0/s}}
queues: {q: {rate: 1000/s, max_body: 4KiB, retry: {attempts: 2, backoff: 10ms}}}
routes: [{match: {path: /}, upstream: UPSTREAM, limits: [{limit: closed, key: ["cookie:sid"]}], on_limit: defer, queue: q}]`

type deferral struct {
	ID        string `json:"id"`
	StatusURL string `json:"status_url"`
	Duplicate bool   `json:"duplicate"`
}

func deferVia(t *testing.T, n *sluicetest.Node, request, body string, headers ...string) deferral {
	t.Helper()
	response := via(t, n.GatewayURL, request, body, headers...).Want(http.StatusAccepted)
	d := sluicetest.Decode[deferral](response)
	if !strings.HasPrefix(d.StatusURL, "/_sluice/") || response.Header.Get("Location") != d.StatusURL {
		t.Fatalf("got %s with %v", response.Body, response.Header)
	}
	return d
}

// awaitAnswer polls a status URL until the request has ended.
func awaitAnswer(t *testing.T, n *sluicetest.Node, statusURL string) (r sluicetest.Response) {
	t.Helper()
	n.Await("an answer at "+statusURL, func() bool {
		r = via(t, n.GatewayURL, "GET "+statusURL, "")
		return r.Status != http.StatusAccepted
	})
	return r
}

func TestADeferredRequestOutlivesAKillAndIsReplayedWhole(t *testing.T) {
	t.Parallel()
	n, _ := startGateway(t, deferAll, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header()["Set-Cookie"] = []string{"a=1", "b=2"}
		w.WriteHeader(http.StatusConflict)
		fmt.Fprintf(w, "%s %s %s %q", r.Method, r.RequestURI, r.Host, body)
		for _, name := range []string{"Authorization", "X-Twice", "X-Hop", "X-Forwarded-For", "Idempotency-Key"} {
			fmt.Fprint(w, " ", r.Header[name])
		}
	})
	n.Do("POST /v1/queues/q/pause", "{}").Want(http.StatusOK)
	d := deferVia(t, n, "PATCH /orders/a%2Fb/?x=1;2", "\xff\x00", "Host: shop.example", "Authorization: Bearer s",
		"X-Twice: 1", "X-Twice: 2", "X-Hop: 1", "Connection: X-Hop", "X-Forwarded-For: 192.0.2.7")
	if waiting := via(t, n.GatewayURL, "GET "+d.StatusURL, "").Want(http.StatusAccepted); waiting.Header.Get("Sluice-State") != "queued" {
		t.Errorf("got %v", waiting.Header)
	}
	n.Kill()
	n.Start()
	n.Do("POST /v1/queues/q/resume", "{}").Want(http.StatusOK)

	got := awaitAnswer(t, n, d.StatusURL).Want(http.StatusConflict)
	want := `PATCH /orders/a%2Fb/?x=1;2 shop.example "\xff\x00" [Bearer s] [1 2] [] [127.0.0.1] [` + d.ID + "]"
	if got.Body != want || fmt.Sprint(got.Header["Set-Cookie"]) != "[a=1 b=2]" || got.Header.Get("Sluice-State") != "done" {
		t.Errorf("got  %s with %v\nwant %s", got.Body, got.Header, want)
	}
}

func TestTheAPIShowsNoSecretOfADeferredRequest(t *testing.T) {
	t.Parallel()
	n, upstream := startGateway(t, deferAll, func(w http.ResponseWriter, r *http.Request) {
		switch w.Header().Set("Set-Cookie", "sid=SECRET"); r.URL.Path {
		case "/failing":
			w.WriteHeader(http.StatusInternalServerError)
		case "/garbled":
			conn, _, _ := http.NewResponseController(w).Hijack()
			fmt.Fprint(conn, "HTTP/1.1 200 OK\r\nSet-Cookie sid=SECRET\r\n\r\n")
			_ = conn.Close()
			return
		}
		fmt.Fprint(w, "SECRET")
	})
	send := func(path string) deferral {
		return deferVia(t, n, "POST "+path+"?token=SECRET", "SECRET", "Authorization: SECRET", "Cookie: sid=SECRET", "X-Own: SECRET", "Traceparent: SECRET")
	}
	sent := []deferral{send("/fine"), send("/failing"), send("/garbled")}
	awaitAnswer(t, n, sent[0].StatusURL).Want(http.StatusOK)
	if last := awaitAnswer(t, n, sent[1].StatusURL).Want(http.StatusInternalServerError); last.Body != "SECRET" || last.Header.Get("Sluice-State") != "dead" {
		t.Errorf("got %q with %v", last.Body, last.Header)
	}
	awaitAnswer(t, n, sent[2].StatusURL).WantProblem(http.StatusBadGateway, "bad_gateway", "no response")
	n.Do("POST /v1/queues/q/pause", "{}").Want(http.StatusOK)
	sent = append(sent, send("/waiting"))
	n.Do("POST /v1/queues/q/pull", "{}").WantProblem(http.StatusBadRequest, "invalid_request", "only the gateway")

	shown := n.Log()
	for _, path := range []string{"/v1/queues/q/jobs", "/v1/queues/q/keys", "/v1/queues/q", "/metrics", "/v1/queues/q/jobs/" + sent[0].ID} {
		shown += n.Do("GET "+path, "").Want(http.StatusOK).Body
	}
	for _, d := range sent {
		guess := d.StatusURL[:strings.LastIndex(d.StatusURL, "/")+1]
		via(t, n.GatewayURL, "GET "+guess+d.ID, "").WantProblem(http.StatusNotFound, "unknown_job", "no such")
		if strings.Contains(shown, strings.TrimPrefix(d.StatusURL, guess)) {
			t.Error("the API shows the token of a status URL")
		}
	}
	// With the route gone the queue is an ordinary one, and its jobs keep their secrets.
	n.Stop()
	upstream.Close()
	n.Configure(fast)
	n.Start()
	n.Do("POST /v1/queues/q/resume", "{}").Want(http.StatusOK)
	shown += n.Do("POST /v1/queues/q/pull", "{}").Want(http.StatusOK).Body
	shown += n.Do("GET /v1/queues/q/jobs/"+sent[3].ID, "").Want(http.StatusOK).Body
	if strings.Contains(shown, "SECRET") || strings.Contains(shown, `"body`) || strings.Contains(shown, "_base64") || !strings.Contains(shown, "no route defers") {
		t.Errorf("the API shows %s", shown)
	}
}

func TestASubmittedJobIsNeverTakenForADeferredRequest(t *testing.T) {
	t.Parallel()
	forged := (&deferred.Request{Token: "T", Method: "GET", Host: "x", Path: "/"}).Encode()
	n, upstream := startGateway(t, fast, func(http.ResponseWriter, *http.Request) { t.Error("a job reached the upstream") })
	n.Do("POST /v1/queues/q/jobs", string(forged.Body), "Content-Type: "+forged.ContentType).WantProblem(http.StatusBadRequest, "invalid_request", "is kept for")
	batch := fmt.Sprintf(`{"jobs": [{"content_type": %q, "body_base64": %q}]}`, forged.ContentType, base64.StdEncoding.EncodeToString(forged.Body))
	if got := sluicetest.Decode[wire.BatchResponse](n.Do("POST /v1/queues/q/batch", batch)); got.Results[0].Error == nil {
		t.Error("a batch may use the content type")
	}
	earlier := submit(n, string(forged.Body), "Content-Type: "+strings.ToUpper(forged.ContentType))

	n.Stop()
	n.Configure(strings.ReplaceAll(deferAll, "UPSTREAM", upstream.URL))
	n.Start()
	n.Await("the job to be set aside", func() bool { return strings.Contains(show(n, earlier.ID).LastError, "not a deferred request") })
	via(t, n.GatewayURL, "GET /_sluice/requests/q/"+earlier.ID+"/T", "").Want(http.StatusNotFound)
	n.Do("POST /v1/queues/q/jobs", "job").WantProblem(http.StatusBadRequest, "invalid_request", "only the gateway")
}

func TestAClientsIdempotencyKeyIsRespected(t *testing.T) {
	t.Parallel()
	var reached atomic.Int32
	n, _ := startGateway(t, strings.Replace(deferAll, "0/s", "1/day", 1), func(w http.ResponseWriter, r *http.Request) {
		reached.Add(1)
		fmt.Fprint(w, r.Header["Idempotency-Key"], r.Header["Authorization"])
	})
	via(t, n.GatewayURL, "POST /", "uses up the limit").Want(http.StatusOK)
	const key, ann = "Idempotency-Key: k", "Authorization: ann"
	first := deferVia(t, n, "POST /", "order", key, ann, "X-Request-Id: 1")
	if got := awaitAnswer(t, n, first.StatusURL).Body; got != "[k] [ann]" {
		t.Errorf("got %q", got)
	}
	if got := awaitAnswer(t, n, deferVia(t, n, "POST /", "order", key, "Authorization: bob").StatusURL).Body; got != "[k] [bob]" {
		t.Errorf("another client with the same key got %q", got)
	}
	// Even with room under the limit, a repeat does not go through a second time.
	n.Do("POST /v1/limits/closed/reset", `{"key": ""}`)
	if again := deferVia(t, n, "POST /", "order", key, ann, "X-Request-Id: 2"); again.StatusURL != first.StatusURL || !again.Duplicate {
		t.Errorf("got %+v, want %+v again", again, first)
	}
	via(t, n.GatewayURL, "POST /", "another", key, ann).WantProblem(http.StatusUnprocessableEntity, "idempotency_conflict", "used before")
	via(t, n.GatewayURL, "POST /", "there was room").Want(http.StatusOK)
	if reached.Load() != 4 {
		t.Errorf("%d requests reached the upstream, want 4", reached.Load())
	}
}

func TestTheBoundsOfDeferring(t *testing.T) {
	t.Parallel()
	var tries atomic.Int32
	n, _ := startGateway(t, strings.Replace(deferAll, "max_body", "capacity: 1, max_body", 1), func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/busy" && tries.Add(1) <= 3 {
			w.WriteHeader(http.StatusTooManyRequests)
		}
		fmt.Fprint(w, strings.Repeat("x", 5000))
	})
	for _, size := range []int{4090, 100_000} {
		via(t, n.GatewayURL, "POST /", strings.Repeat("x", size)).WantProblem(http.StatusRequestEntityTooLarge, "body_too_large", "4KiB")
	}
	via(t, n.GatewayURL, "GET /", "", "Connection: Upgrade", "Upgrade: websocket").WantProblem(http.StatusTooManyRequests, "rate_limited", "closed")
	via(t, n.GatewayURL, "GET /", "", "Cookie: sid=a; sid=b").WantProblem(http.StatusTooManyRequests, "rate_limited", "closed")

	// The upstream's 429s outnumber the attempts, and use none.
	cut := awaitAnswer(t, n, deferVia(t, n, "GET /busy", "").StatusURL).Want(http.StatusOK)
	if cut.Header.Get("Sluice-Truncated") != "true" || len(cut.Body) < 3000 || len(cut.Body) > 4096 {
		t.Errorf("got %d bytes with %v", len(cut.Body), cut.Header)
	}

	n.Do("POST /v1/queues/q/pause", "{}").Want(http.StatusOK)
	d := deferVia(t, n, "GET /", "")
	via(t, n.GatewayURL, "GET /", "").WantProblem(http.StatusTooManyRequests, "queue_full", "capacity")
	via(t, n.GatewayURL, "DELETE "+d.StatusURL, "").Want(http.StatusMethodNotAllowed)
	n.Do("DELETE /v1/queues/q/jobs/"+d.ID, "").Want(http.StatusOK)
	via(t, n.GatewayURL, "GET "+d.StatusURL, "").WantProblem(http.StatusGone, "request_gone", "cancelled")
}

func TestADeferredRequestGoesToNoOtherConsumer(t *testing.T) {
	t.Parallel()
	for name, use := range map[string]string{"pull": "burst: 1", "push": `deliver: {http: {url: "UPSTREAM"}}`, "relay": toOut} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var reached atomic.Int32
			n, upstream := startGateway(t, deferAll, func(http.ResponseWriter, *http.Request) { reached.Add(1) })
			n.Do("POST /v1/queues/q/pause", "{}").Want(http.StatusOK)
			d := deferVia(t, n, "POST /", "x", "Authorization: Bearer s")
			n.Stop()
			n.Configure("queues: {q: {rate: 1000/s, " + strings.ReplaceAll(use, "UPSTREAM", upstream.URL) + "}}")
			n.Start()
			n.Do("POST /v1/queues/q/resume", "{}").Want(http.StatusOK)
			if name == "pull" {
				if got := n.Do("POST /v1/queues/q/pull", "{}").Want(http.StatusOK); len(sluicetest.Decode[wire.PullResponse](got).Jobs) != 0 {
					t.Errorf("pulled %s", got.Body)
				}
			}
			n.Await("a dead job", func() bool { return status(n).Counts.Dead == 1 })
			if why := show(n, d.ID).LastError; !strings.Contains(why, "no route defers") || reached.Load() != 0 {
				t.Errorf("it died of %q after %d requests", why, reached.Load())
			}
		})
	}
}
