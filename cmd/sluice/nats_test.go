package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

func ask[T any](t *testing.T, nc *nats.Conn, subject, request string) (answer T) {
	t.Helper()
	reply := must(nc.Request(subject, []byte(request), sluicetest.Patience))(t)
	if err := json.Unmarshal(reply.Data, &answer); err != nil {
		t.Fatalf("%v in %.200s", err, reply.Data)
	}
	return answer
}

func TestAStockJetStreamPublishSubmits(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 1000/s, capacity: 2}}")
	js := must(jetstream.New(n.Connect()))(t)
	msg := func() *nats.Msg {
		return &nats.Msg{Subject: "sluice.submit.q", Data: []byte("one"), Header: nats.Header{"Sluice-Key": {"acme"}}}
	}
	first := must(js.PublishMsg(t.Context(), msg(), jetstream.WithMsgID("a")))(t)
	again := must(js.PublishMsg(t.Context(), msg(), jetstream.WithMsgID("a")))(t)
	second := must(js.Publish(t.Context(), "sluice.submit.q", nil))(t)
	if first.Stream == "" || first.Duplicate || !again.Duplicate || again.Sequence != first.Sequence || second.Sequence == first.Sequence {
		t.Errorf("the acknowledgements are %+v, %+v and %+v", first, again, second)
	}
	for subject, want := range map[string]string{"sluice.submit.q": "queue_full", "sluice.submit.no.such": "unknown_queue"} {
		_, err := js.Publish(t.Context(), subject, nil)
		if refusal, ok := errors.AsType[*jetstream.APIError](err); !ok || !strings.HasPrefix(refusal.Description, want) {
			t.Errorf("%s: got %v, want %s", subject, err, want)
		}
	}
	if job := pull(t, n, 1)[0]; job.Key != "acme" || string(job.Body) != "one" {
		t.Errorf("pulled %+v", job)
	}
}

func TestPublishesKeepTheirOrderAndUnheardRefusalsAreCounted(t *testing.T) {
	t.Parallel()
	const capacity = 900
	n := sluicetest.Start(t, fmt.Sprintf("queues: {q: {rate: 100000/s, capacity: %d}}", capacity))
	nc := n.Connect()
	for i := range capacity + 100 {
		if err := nc.Publish("sluice.submit.q", []byte(strconv.Itoa(i))); err != nil {
			t.Fatal(err)
		}
	}
	n.Await("100 refusals", func() bool { return n.Metric(`sluice_unheard_refusals_total{code="queue_full"}`) == 100 })
	n.AwaitLog("no reply subject.*queue_full")
	for i, job := range pull(t, n, capacity) {
		if string(job.Body) != strconv.Itoa(i) {
			t.Fatalf("job %d has the body %s", i, job.Body)
		}
	}
}

func TestBadNATSRequestsGetAnErrorReply(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	nc := n.Connect()
	longKeys := `{"jobs": [{}` + strings.Repeat(`,{"key": "`+strings.Repeat(`\u0001`, 150)+`"}`, 999) + `]}`
	for _, c := range [][3]string{
		{"sluice.batch.q", `{"jobs": 1}`, "invalid_request"},
		{"sluice.batch.q", longKeys, "body_too_large"},
		{"sluice.pull.q", `{"max": 5000}`, "invalid_request"},
		{"sluice.pull.nope", `{}`, "unknown_queue"},
		{"sluice.settle.q", `[`, "invalid_request"},
	} {
		if got := ask[wire.Refused](t, nc, c[0], c[1]).Error; got == nil || got.Code != c[2] {
			t.Errorf("%s %.20s: got %+v, want %s", c[0], c[1], got, c[2])
		}
	}
	if got := ask[wire.PublishAck](t, nc, "sluice.submit.q", strings.Repeat("x", 512<<10+1)).Error; got == nil || got.Status != 413 {
		t.Errorf("a body that is too large got %+v", got)
	}
	if counts := status(n).Counts; counts != (queue.Counts{}) {
		t.Errorf("the queue holds %+v", counts)
	}
}

func TestEveryJobFitsANATSAnswer(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 100000/s, burst: 100, max_body: 744KiB}}")
	client := must(workers.NewNATS(n.Connect(), ""))(t)
	var want [][]byte
	for _, size := range []int{744 << 10, 200 << 10, 200 << 10, 200 << 10, 200 << 10} {
		body := bytes.Repeat([]byte{1}, size) // valid UTF-8 that JSON makes six times larger
		must(client.Submit(t.Context(), "q", queue.Submission{
			Payload: queue.Payload{Body: body, Meta: map[string]string{"m": strings.Repeat(`"`, 8000)}}, Key: strings.Repeat("\x01", 256),
		}))(t)
		want = append(want, body)
	}
	nc := n.Connect()
	for len(want) > 0 {
		jobs := ask[wire.PullResponse](t, nc, "sluice.pull.q", `{"max": 10}`).Jobs
		if len(jobs) == 0 {
			t.Fatalf("%d jobs never came", len(want))
		}
		for _, job := range jobs {
			if got := job.Job(); !bytes.Equal(got.Body, want[0]) || got.Attempt != 1 {
				t.Fatalf("got %d bytes on attempt %d, want %d", len(got.Body), got.Attempt, len(want[0]))
			}
			want = want[1:]
		}
	}
}

func TestANATSPullerThatLeftCostsNoAttemptAndNoLease(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 1000/s, lease: 1h}}")
	if err := n.Connect().PublishRequest("sluice.pull.q", "nobody.listens", nil); err != nil {
		t.Fatal(err)
	}
	awaitPull(n)
	submit(n, "x")
	if job := pull(t, n, 1)[0]; job.Attempt != 1 {
		t.Errorf("the job comes on attempt %d", job.Attempt)
	}
}

func TestTheGoClientWorksOverBothTransports(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 100000/s, retry: {backoff: 1ms}}}", "SLUICE_NAMESPACE=shop")
	const count = 1500
	for _, client := range []*workers.Client{must(workers.NewHTTP(n.URL, nil))(t), must(workers.NewNATS(n.Connect(), "shop"))(t)} {
		admissions := must(client.SubmitBatch(t.Context(), "q", make([]queue.Submission, count)))(t)
		ctx, stop := context.WithTimeout(t.Context(), sluicetest.Patience)
		var done atomic.Int64
		err := client.Consume(ctx, "q", func(_ context.Context, job *queue.Job) ([]byte, error) {
			if job.Attempt == 1 && job.ID == admissions[0].Job.ID {
				panic("the first try")
			}
			if done.Add(1) == count {
				stop()
			}
			return []byte(job.ID), nil
		}, workers.ConsumeOptions{Concurrency: 32, Logger: slog.New(slog.DiscardHandler)})
		if stop(); err != nil || done.Load() != count || status(n).Counts != (queue.Counts{}) {
			t.Fatalf("%d jobs done, %+v left, error %v", done.Load(), status(n).Counts, err)
		}
		if job := show(n, admissions[0].Job.ID); job.Attempt != 2 || *job.Result != job.ID || !strings.Contains(job.LastError, "the first try") {
			t.Errorf("the first job ended as %+v", job)
		}
	}
}
