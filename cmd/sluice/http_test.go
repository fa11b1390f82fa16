package main

import (
	"bytes"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func TestAJobsLifeOverHTTP(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	const trace = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	submit(n, "ahead", "Sluice-Key: caf%C3%A9 100%25", "Sluice-Priority: high")
	response := n.Do("POST /v1/queues/q/jobs", "<b>\"hi\"</b>\n", "Sluice-Key: caf%C3%A9 100%25", "Sluice-Cost: 7",
		"Content-Type: text/html", "Sluice-Meta-Order: 17", "traceparent: "+trace).Want(http.StatusAccepted)
	accepted := sluicetest.Decode[wire.Job](response)
	if accepted.Key != "café 100%" || accepted.State != queue.Queued || *accepted.Position != 1 || accepted.ETA.IsZero() {
		t.Errorf("accepted as %s", response.Body)
	}
	job := pull(t, n, 2)[1]
	if job.ID != accepted.ID || string(job.Body) != "<b>\"hi\"</b>\n" || job.Cost != 7 || job.Attempt != 1 ||
		job.ContentType != "text/html" || job.Traceparent != trace || !maps.Equal(job.Meta, map[string]string{"order": "17"}) {
		t.Errorf("pulled as %+v", job)
	}
	n.Do("DELETE /v1/queues/q/jobs/"+job.ID, "").WantProblem(http.StatusConflict, "job_active", "")
	settle(t, n, job.Lease, `"outcome": "retry", "after": "1ms", "error": "boom"`)
	job = pull(t, n, 1)[0]
	settle(t, n, job.Lease, `"outcome": "done", "result": {"ok": 1}`)
	done := sluicetest.Decode[wire.Job](n.Do("GET "+response.Header.Get("Location"), "").Want(http.StatusOK))
	if done.State != queue.Done || done.Attempt != 2 || *done.Result != `{"ok": 1}` || done.LastError != "boom" {
		t.Errorf("ended as %+v", done)
	}
	if got := n.Metric(`sluice_jobs_released_total{queue="q"}`); got != 3 {
		t.Errorf("the metric counts %v releases, want 3", got)
	}
}

func TestBytesComeBackAsSent(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	bodies := []string{"", "\x00\xff\xfe", "\uFEFF{ }\r\n", "\u2028\U0001F600", strings.Repeat("\x01", 512<<10)}
	for _, body := range bodies {
		submit(n, body)
	}
	for i, job := range pull(t, n, len(bodies)) {
		if job.Body == nil || !bytes.Equal(job.Body, []byte(bodies[i])) {
			t.Errorf("sent %.20q, got %.20q", bodies[i], job.Body)
		}
	}
}

func TestPreferWait(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	var consumer sync.WaitGroup
	consumer.Go(func() { settle(t, n, pull(t, n, 1)[0].Lease, `"outcome": "done", "result": "42"`) })
	for _, duplicate := range []bool{false, true} {
		response := n.Do("POST /v1/queues/q/jobs", "x", "Prefer: respond-async, wait=30", `Idempotency-Key: "a"`).Want(http.StatusOK)
		if job := sluicetest.Decode[wire.Job](response); job.State != queue.Done || *job.Result != "42" || job.Duplicate != duplicate {
			t.Errorf("got %s", response.Body)
		}
	}
	consumer.Wait()
	if job := submit(n, "nobody pulls", "Prefer: wait=10ms"); job.State != queue.Queued || job.Body != nil {
		t.Errorf("after the wait: %+v", job)
	}
}

func TestABatchAnswersEachJob(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 1000/s, capacity: 2}}")
	response := n.Do("POST /v1/queues/q/batch", `{"jobs": [
		{"body": {"a": [1]}}, {"cost": -1}, {"body_base64": "/w==", "key": "k"}, {}, {"deferrable": true}, {"delay": "1h"}]}`)
	var got []string
	for _, result := range sluicetest.Decode[wire.BatchResponse](response.Want(http.StatusOK)).Results {
		if result.Error != nil {
			got = append(got, result.Error.Code)
		} else {
			got = append(got, result.State.String())
		}
	}
	if want := []string{"queued", "invalid_request", "queued", "queue_full", "parked", "scheduled"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	n.Do("POST /v1/queues/q/jobs", "").WantProblem(http.StatusTooManyRequests, "queue_full", "capacity of 2")
	if jobs := pull(t, n, 2); string(jobs[0].Body) != `{"a": [1]}` || string(jobs[1].Body) != "\xff" {
		t.Errorf("pulled %q and %q", jobs[0].Body, jobs[1].Body)
	}
}

func TestBadRequestsNameTheirCauseAndStoreNothing(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 10/s, cost_rate: 100/min, max_body: 1KiB}}")
	before := status(n)
	for _, header := range []string{
		"Sluice-Cost: abc", "Sluice-Cost: -1", "Sluice-Cost: 1e99", "Sluice-Cost: 0", "Sluice-Delay: 5", "Sluice-TTL: 0s",
		"Sluice-Priority: urgent", "Sluice-Deferrable: maybe", "Sluice-Key: 100%", "Sluice-Kye: a", "Prefer: wait=soon",
		"Content-Encoding: gzip",
	} {
		name, _, _ := strings.Cut(header, ":")
		n.Do("POST /v1/queues/q/jobs", "x", header).WantProblem(http.StatusBadRequest, "invalid_request", name)
	}
	n.Do("POST /v1/queues/q/jobs", "x", "Sluice-Cost: 101").WantProblem(http.StatusUnprocessableEntity, "cost_exceeds_limit", "100")
	n.Do("POST /v1/queues/q/jobs", "x", "Sluice-Key: "+strings.Repeat("k", 257)).WantProblem(http.StatusBadRequest, "invalid_request", "256")
	for _, c := range []struct {
		request, body string
		status        int
		code, words   string
	}{
		{"POST /v1/queues/q/jobs", strings.Repeat("x", 1025), 413, "body_too_large", "max_body"},
		{"POST /v1/queues/q/jobs?key=a", "x", 400, "invalid_request", `"key"`},
		{"POST /v1/queues/nope/jobs", "x", 404, "unknown_queue", "nope"},
		{"POST /v1/queue/q/jobs", "x", 404, "unknown_route", "/v1/queue/q/jobs"},
		{"PUT /v1/queues/q/jobs", "x", 405, "method_not_allowed", "GET, POST"},
		{"GET /v1/queues/q/jobs/123", "", 404, "unknown_job", "id"},
		{"GET /v1/queues/q/jobs?state=waiting", "", 400, "invalid_request", "queued"},
		{"GET /v1/queues/q/jobs?cursor=x", "", 400, "invalid_request", "cursor"},
		{"GET /v1/queues/q/keys?limit=0", "", 400, "invalid_request", "limit"},
		{"GET /v1/queues/q/keys?sate=dead", "", 400, "invalid_request", "sate"},
		{"POST /v1/queues/q/batch", `{"jobs": [{}`, 400, "invalid_request", "malformed"},
		{"POST /v1/queues/q/batch", `{"jobs": [{"bdy": 1}]}`, 400, "invalid_request", "bdy"},
		{"POST /v1/queues/q/batch", ``, 400, "invalid_request", "jobs is missing"},
		{"POST /v1/queues/q/batch", `{"jobs": [{}` + strings.Repeat(",{}", 1000) + `]}`, 400, "invalid_request", "1000"},
		{"POST /v1/queues/q/pull", `{"max": 0}`, 400, "invalid_request", "max"},
		{"POST /v1/queues/q/pull", `{"wait": 20}`, 400, "invalid_request", "wait"},
		{"POST /v1/queues/q/settle", `{}`, 400, "invalid_request", "settlements"},
		{"POST /v1/queues/q/purge", `{}`, 400, "invalid_request", "scope"},
		{"POST /v1/queues/q/purge", `{"all": true, "key": "a"}`, 400, "invalid_request", "all"},
		{"POST /v1/queues/q/replay", `{"state": "done"}`, 400, "invalid_request", "dead"},
		{"POST /v1/queues/q/pause", `{"kye": "a"}`, 400, "invalid_request", "kye"},
		{"POST /v1/queues/q/override", `{}`, 400, "invalid_request", "clear"},
		{"POST /v1/queues/q/override", `{"rate": "0/s"}`, 400, "invalid_request", "pause"},
		{"POST /v1/queues/q/override", `{"cost_rate": "5"}`, 400, "invalid_request", "cost_rate"},
		{"POST /v1/queues/q/override", `{"burst": 0}`, 400, "invalid_request", "burst"},
		{"POST /v1/queues/q/override", `{"weight": 2}`, 400, "invalid_request", "key"},
	} {
		n.Do(c.request, c.body).WantProblem(c.status, c.code, c.words)
	}
	after := status(n)
	after.Totals.At, after.Totals.Refused = before.Totals.At, before.Totals.Refused // time passes, and refusals are counted
	if !reflect.DeepEqual(after, before) {
		t.Errorf("the queue changed from %+v to %+v", before, after)
	}
}

func TestABodyOfUnknownLengthIsBounded(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	for size, want := range map[int]int{512 << 10: http.StatusAccepted, 512<<10 + 1: http.StatusRequestEntityTooLarge} {
		chunked := struct{ *strings.Reader }{strings.NewReader(strings.Repeat("x", size))}
		response, err := http.Post(n.URL+"/v1/queues/q/jobs", "text/plain", chunked)
		if err != nil {
			t.Fatal(err)
		}
		if response.Body.Close(); response.StatusCode != want {
			t.Errorf("%d bytes: got %d, want %d", size, response.StatusCode, want)
		}
	}
}

func TestControlsAreStored(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	submit(n, "doomed", "Sluice-Key: a")
	settle(t, n, pull(t, n, 1)[0].Lease, `"outcome": "fail"`)
	n.Do("POST /v1/queues/q/pause", "").Want(http.StatusOK)
	n.Do("POST /v1/queues/q/pause", `{"key": "b"}`).Want(http.StatusOK)
	n.Do("POST /v1/queues/q/override", `{"rate": "5000/s"}`).Want(http.StatusOK)
	n.Do("POST /v1/queues/q/override", `{"key": "b", "weight": 4}`).Want(http.StatusOK)
	if job := submit(n, "held", "Sluice-Key: b"); !job.ETA.IsZero() {
		t.Errorf("a paused job has the ETA %v", job.ETA)
	}
	cancelled := submit(n, "cancelled", "Sluice-Key: c")
	n.Do("DELETE /v1/queues/q/jobs/"+cancelled.ID, "").Want(http.StatusOK)
	n.Kill()
	n.Start()

	if s := status(n); !s.Paused || s.Rate.String() != "5000/s" || s.Counts != (queue.Counts{Queued: 1, Dead: 1}) {
		t.Errorf("after a restart: %+v", s)
	}
	if got := show(n, cancelled.ID).State; got != queue.Cancelled {
		t.Errorf("the cancelled job is %s", got)
	}
	keys := sluicetest.Decode[wire.KeyPage](n.Do("GET /v1/queues/q/keys", "")).Keys
	if len(keys) != 2 || keys[0].Counts.Dead != 1 || !keys[1].Paused || keys[1].Weight != 4 {
		t.Errorf("the keys are %+v", keys)
	}
	n.Do("POST /v1/queues/q/resume", "{}").Want(http.StatusOK)
	for _, step := range [][3]string{
		{"pull", `{"wait": "0s"}`, `{"jobs":[]}`},
		{"replay", `{"key": "a"}`, `{"replayed":1}`},
		{"purge", `{"key": "b"}`, `{"cancelled":1}`},
		{"override", `{"clear": true}`, `"rate":"100000/s"`},
	} {
		if got := n.Do("POST /v1/queues/q/"+step[0], step[1]).Body; !strings.Contains(got, step[2]) {
			t.Errorf("%s: got %s, want %s", step[0], got, step[2])
		}
	}
	if job := pull(t, n, 1)[0]; string(job.Body) != "doomed" || job.Attempt != 1 {
		t.Errorf("replayed as %+v", job)
	}
}

func TestJobsAreListedInPages(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	var want, got []string
	for i := range 10 {
		if job := submit(n, "", fmt.Sprint("Sluice-Key: a%26", i%2)); i%2 == 1 {
			want = append(want, job.ID)
		}
	}
	for cursor, more := "", true; more; more = cursor != "" {
		query := url.Values{"key": {"a&1"}, "state": {"queued"}, "limit": {"2"}, "cursor": {cursor}}
		page := sluicetest.Decode[wire.JobPage](n.Do("GET /v1/queues/q/jobs?"+query.Encode(), "").Want(http.StatusOK))
		for _, job := range page.Jobs {
			got = append(got, job.ID)
		}
		cursor = page.Cursor
	}
	if !slices.Equal(got, want) {
		t.Errorf("listed %v, want %v", got, want)
	}
	if body := n.Do("GET /v1/queues/q/jobs?key=", "").Body; body != "{\"jobs\":[]}\n" {
		t.Errorf("the empty key has %s", body)
	}
}

func TestAPullerThatHangsUpIsHandedNothing(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	conn := rawRequest(t, n, "POST /v1/queues/q/pull HTTP/1.1\r\nHost: localhost\r\nContent-Length: 2\r\n\r\n{}")
	awaitPull(n)
	conn.Close()
	n.Await("the pull to end", func() bool { return n.Metric(`sluice_queue_waiting_pulls{queue="q"}`) == 0 })
	submit(n, "x")
	if job := pull(t, n, 1)[0]; job.Attempt != 1 || n.Metric(`sluice_jobs_released_total{queue="q"}`) != 1 {
		t.Errorf("the job had been handed out before: %+v", job)
	}
}
