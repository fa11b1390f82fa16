package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	webhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// pushTo starts a node whose queue q, with the given fields, pushes to the handler.
func pushTo(t *testing.T, fields string, handler http.HandlerFunc) *sluicetest.Node {
	t.Helper()
	receiver := httptest.NewServer(handler)
	t.Cleanup(receiver.Close)
	return sluicetest.Start(t, fmt.Sprintf("queues: {q: {%s, deliver: {http: {url: %q}}}}", fields, receiver.URL))
}

func submitNumbered(n *sluicetest.Node, count int) {
	jobs := make([]string, count)
	for i := range jobs {
		jobs[i] = fmt.Sprintf(`{"body": "%d"}`, i)
	}
	n.Do("POST /v1/queues/q/batch", `{"jobs": [`+strings.Join(jobs, ",")+`]}`).Want(http.StatusOK)
}

func pushStatus(n *sluicetest.Node) queue.Status {
	return sluicetest.Decode[queue.Status](n.Do("GET /v1/queues/q", ""))
}

func submitAndWait(n *sluicetest.Node, body string, headers ...string) queue.Job {
	job := sluicetest.Decode[wire.Job](n.Do("POST /v1/queues/q/jobs", body, append(headers, "Prefer: wait=20")...))
	return job.Job()
}

func TestAPushIsSignedWithEverySecret(t *testing.T) {
	t.Parallel()
	const current, next = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw", "whsec_c2x1aWNlIHRlc3Qgc2VjcmV0IG51bWJlciB0d28gISE="
	const trace = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		for secret, good := range map[string]bool{current: true, next: true, "whsec_" + strings.Repeat("A", 32): false} {
			verifier, _ := webhooks.NewWebhook(secret)
			if err := verifier.Verify(body, r.Header); (err == nil) != good {
				t.Errorf("verifying with %s: %v", secret, err)
			}
		}
		_, password, _ := r.BasicAuth()
		fmt.Fprintln(w, password, string(body))
		for _, name := range []string{"Webhook-Id", "Idempotency-Key", "Content-Type", "Traceparent", "Sluice-Key", "Sluice-Meta-Url", "X-Api-Key"} {
			fmt.Fprintln(w, r.Header.Get(name))
		}
	}))
	defer receiver.Close()
	n := sluicetest.Start(t, fmt.Sprintf(`queues: {q: {rate: 100/s, deliver: {http: {url: %q, secrets: ["${HOOK}", %s], headers: {X-Api-Key: k}}}}}`,
		strings.Replace(receiver.URL, "//", "//u:pw@", 1), next), "HOOK="+current)

	job := submitAndWait(n, `{"a": 1}`, "Content-Type: application/json", "traceparent: "+trace, "Sluice-Key: a%20b", "Sluice-Meta-Url: /other")
	want := strings.Join([]string{`pw {"a": 1}`, job.ID, job.ID, "application/json", trace, "a%20b", "/other", "k", ""}, "\n")
	if job.State != queue.Done || string(job.Result) != want {
		t.Errorf("the job is %s with\n%s\nwant\n%s", job.State, job.Result, want)
	}
	if got := n.Metric(`sluice_deliveries_total{outcome="done",queue="q"}`); got != 1 {
		t.Errorf("%v deliveries were counted", got)
	}
	n.Do("POST /v1/queues/q/pull", "{}").WantProblem(http.StatusBadRequest, "invalid_request", "cannot be pulled from")
	n.Stop()
}

func TestAPushFollowsNoRedirectAndRepeatsOnlyByAttempt(t *testing.T) {
	t.Parallel()
	var requests atomic.Int64
	n := pushTo(t, "rate: 100/s, retry: {attempts: 3, backoff: 10ms}", func(w http.ResponseWriter, r *http.Request) {
		requests.Add(1)
		if body, _ := io.ReadAll(r.Body); string(body) == "crash" {
			panic(http.ErrAbortHandler)
		}
		http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
	})
	if job := submitAndWait(n, "moved"); job.State != queue.Dead || !strings.Contains(job.LastError, "307") || requests.Load() != 1 {
		t.Errorf("after %d requests the job is %+v", requests.Load(), job)
	}
	if job := submitAndWait(n, "crash"); job.State != queue.Dead || requests.Load() != 4 {
		t.Errorf("after %d requests the job is %+v", requests.Load(), job)
	}
}

// The receiver answers nobody until all have come, so no request may wait for
// another's answer, and the first take longer than a lease.
func TestASlowReceiverGetsTheWholeRateAndEachJobOnce(t *testing.T) {
	t.Parallel()
	var mu sync.Mutex
	var arrivals []time.Time
	enough := make(chan struct{})
	n := pushTo(t, "rate: 20/s, lease: 2s", func(_ http.ResponseWriter, r *http.Request) {
		mu.Lock()
		if arrivals = append(arrivals, time.Now()); len(arrivals) == 60 {
			close(enough)
		}
		mu.Unlock()
		select {
		case <-enough:
		case <-r.Context().Done():
		}
	})
	began := time.Now()
	submitNumbered(n, 60)
	n.Await("every job", func() bool { return pushStatus(n).Counts == queue.Counts{} })
	mu.Lock()
	defer mu.Unlock()
	for i, at := range arrivals {
		if earliest := time.Duration(i)*50*time.Millisecond - 10*time.Millisecond; i >= 60 || at.Sub(began) < earliest {
			t.Fatalf("request %d came after %v", i, at.Sub(began))
		}
	}
}

func TestPushBackRestsTheQueueAcrossARestart(t *testing.T) {
	t.Parallel()
	var requests atomic.Int64
	n := pushTo(t, "rate: 100/s", func(w http.ResponseWriter, _ *http.Request) {
		requests.Add(1)
		w.Header().Set("Retry-After", time.Now().Add(time.Hour).UTC().Format(http.TimeFormat))
		w.WriteHeader(http.StatusTooManyRequests)
	})
	submitNumbered(n, 1)
	throttled := func() bool { return pushStatus(n).Bottleneck == queue.BottleneckThrottled }
	n.Await("the rest", throttled)
	n.Stop()
	n.Start()
	n.Do("POST /v1/queues/q/jobs", "", "Sluice-Key: another", "Prefer: wait=1").Want(http.StatusAccepted)
	if !throttled() || requests.Load() != 1 {
		t.Errorf("after %d requests the queue is %+v", requests.Load(), pushStatus(n))
	}
}

func TestAReceiverThatIsDownCostsNoAttemptAndNoCredential(t *testing.T) {
	t.Parallel()
	// It holds its port, and hangs up on every handshake.
	listener := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer listener.Close()
	go func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			conn.Close()
		}
	}()
	n := sluicetest.Start(t, fmt.Sprintf(`queues: {q: {rate: 100/s, retry: {attempts: 1}, deliver: {http: {url: "https://u:hunter2@%s/hunter2?k=hunter2"}}}}`, listener.Addr()))
	id := sluicetest.Decode[wire.Job](n.Do("POST /v1/queues/q/jobs", "")).ID
	n.Await("the outage", func() bool { return pushStatus(n).Bottleneck == queue.BottleneckUpstreamDown })
	job := sluicetest.Decode[wire.Job](n.Do("GET /v1/queues/q/jobs/"+id, ""))
	if job.State.Ended() || !strings.Contains(job.LastError, "cannot connect") || strings.Contains(job.LastError+n.Log(), "hunter2") {
		t.Errorf("the job is %+v, and the log\n%s", job, n.Log())
	}
}
