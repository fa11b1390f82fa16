package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// rawRequest sends a request and leaves its answer unread.
func rawRequest(t *testing.T, n *sluicetest.Node, request string) net.Conn {
	t.Helper()
	conn := must(net.Dial("tcp", strings.TrimPrefix(n.URL, "http://")))(t)
	t.Cleanup(func() { conn.Close() })
	must(io.WriteString(conn, request))(t)
	return conn
}

func TestSIGTERMAnswersWhatIsUnderWay(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	n.Do("POST /v1/queues/q/pause", "").Want(http.StatusOK)
	waiter := rawRequest(t, n, "POST /v1/queues/q/jobs HTTP/1.1\r\nHost: localhost\r\nPrefer: wait=300\r\nContent-Length: 1\r\n\r\nx")
	puller := rawRequest(t, n, "POST /v1/queues/q/pull HTTP/1.1\r\nHost: localhost\r\nContent-Length: 13\r\n\r\n"+`{"wait":"5m"}`)
	nc := n.Connect()
	inbox := must(nc.SubscribeSync(nats.NewInbox()))(t)
	if err := nc.PublishRequest("sluice.pull.q", inbox.Subject, []byte(`{"wait": "5m"}`)); err != nil {
		t.Fatal(err)
	}
	n.Await("the requests", func() bool {
		return status(n).Counts.Queued == 1 && n.Metric(`sluice_queue_waiting_pulls{queue="q"}`) == 2
	})
	n.Stop()

	for conn, want := range map[net.Conn]int{waiter: http.StatusAccepted, puller: http.StatusOK} {
		response := must(http.ReadResponse(bufio.NewReader(conn), nil))(t) //nolint:bodyclose // closed on the next line
		if response.Body.Close(); response.StatusCode != want {
			t.Errorf("got %s, want %d", response.Status, want)
		}
	}
	if reply := must(inbox.NextMsg(sluicetest.Patience))(t); string(reply.Data) != "{\"jobs\":[]}\n" {
		t.Errorf("the NATS pull got %s", reply.Data)
	}
	if strings.Contains(n.Log(), "level=WARN") || strings.Contains(n.Log(), "level=ERROR") {
		t.Error("a clean run logged a warning")
	}
	if n.Start(); status(n).Counts.Queued != 1 {
		t.Error("the job is gone")
	}
}

func TestASecondProcessIsRefused(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	serve := func(setting string) outcome {
		return sluice(t, []string{"SLUICE_HTTP_ADDR=127.0.0.1:0", "SLUICE_NATS_ADDR=off", setting}, "serve", "--config", n.Config)
	}
	serve("SLUICE_DATA_DIR="+n.DataDir).want(t, 1, n.DataDir, "in use by another Sluice")
	serve("SLUICE_HTTP_ADDR="+strings.TrimPrefix(n.URL, "http://")).want(t, 1, "SLUICE_HTTP_ADDR", "in use")
	serve("SLUICE_NATS_ADDR="+strings.TrimPrefix(n.NATSURL, "nats://")).want(t, 1, "SLUICE_NATS_ADDR", "in use")
	submit(n, "the first is unharmed")
}

func TestADataDirectoryFromALaterReleaseIsRefused(t *testing.T) {
	t.Parallel()
	n := sluicetest.New(t, fast, "SLUICE_DATA_DIR="+filepath.Dir(writeFile(t, "version", "2\n")))
	if n.Launch(); n.AwaitExit() != 1 || !strings.Contains(n.Log(), `version "2"`) {
		t.Error("the directory was not refused for its version")
	}
}

func TestARemovedQueueKeepsItsJobs(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast, "SLUICE_NATS_ADDR=off", "SLUICE_FSYNC=1s")
	submit(n, "kept")
	n.Stop()
	n.Configure("queues: {other: {rate: 1/s}}")
	n.Start()
	n.AwaitLog("not in the configuration; its jobs are kept.*queue=q\n")
	n.Do("POST /v1/queues/q/jobs", "").WantProblem(http.StatusNotFound, "unknown_queue", "q")
	n.Stop()
	n.Configure(fast)
	if n.Start(); string(pull(t, n, 1)[0].Body) != "kept" {
		t.Error("another job came")
	}
}

func TestAnUnreadableFrameStopsItsQueueAlone(t *testing.T) {
	t.Parallel()
	external := natstest.Start(t) // the embedded server lets nobody near a queue's stream
	n := sluicetest.Start(t, "queues: {q: {rate: 10/s}, other: {rate: 10/s}}", "SLUICE_NATS_URL="+external.URL())
	submit(n, "x")
	ack := must(must(jetstream.New(external.Connect()))(t).Publish(t.Context(), "sluice.log.q", []byte("junk")))(t)
	n.Kill()
	n.Listen()
	n.AwaitLog(`level=ERROR msg="the queue has stopped.*frame \d+ cannot be read`)
	n.AwaitLog(`the queue is ready" queue=other`)
	n.Do("POST /v1/queues/q/pull", "").WantProblem(http.StatusServiceUnavailable, "unavailable", "not written by Sluice")
	n.Do("GET /readyz", "").WantProblem(http.StatusServiceUnavailable, "unavailable", "queue q")
	n.Do("POST /v1/queues/other/jobs", "").Want(http.StatusAccepted)
	if stream := must(must(jetstream.New(external.Connect()))(t).Stream(t.Context(), ack.Stream))(t); stream.CachedInfo().State.LastSeq != ack.Sequence {
		t.Error("the stream was written to")
	}
}

func TestAnExternalNATSIsWaitedFor(t *testing.T) {
	t.Parallel()
	external := natstest.Start(t)
	external.Stop()
	n := sluicetest.New(t, fast, "SLUICE_NATS_URL="+strings.Replace(external.URL(), "//", "//me:hunter2@", 1))
	n.Listen()
	n.AwaitLog("waiting for NATS")
	for round := range 2 {
		n.Do("GET /healthz", "").Want(http.StatusOK)
		n.Do("POST /v1/queues/q/jobs", "refused").WantProblem(http.StatusServiceUnavailable, "unavailable", "")
		external.Restart()
		n.AwaitReadiness(http.StatusOK)
		if submit(n, "kept"); status(n).Counts.Queued != round+1 {
			t.Errorf("the queue holds %+v", status(n).Counts)
		}
		external.Stop()
		n.AwaitReadiness(http.StatusServiceUnavailable)
	}
	n.Stop()
	if _, err := os.Stat(n.DataDir); err == nil || strings.Contains(n.Log(), "hunter2") {
		t.Error("the node made a data directory, or logged its password")
	}
}

func TestAStoppedSluiceHasNoResponders(t *testing.T) {
	t.Parallel()
	external := natstest.Start(t)
	n, nc := sluicetest.Start(t, fast, "SLUICE_NATS_URL="+external.URL()), external.Connect()
	if ack := ask[json.RawMessage](t, nc, "sluice.submit.q", "x"); !strings.Contains(string(ack), `"state":"queued"`) {
		t.Errorf("got %s", ack)
	}
	n.Stop()
	if _, err := nc.Request(wire.Subject("sluice", wire.VerbSubmit, "q"), nil, sluicetest.Patience); !errors.Is(err, nats.ErrNoResponders) {
		t.Errorf("got %v", err)
	}
}

func TestAMaxBodyThatNATSCannotCarryIsRefusedAtStart(t *testing.T) {
	t.Parallel()
	small := natstest.Start(t, func(o *server.Options) { o.MaxPayload = 128 << 10 })
	for _, n := range []*sluicetest.Node{
		sluicetest.New(t, "queues: {q: {rate: 1/s, max_body: 1MiB}}"),
		sluicetest.New(t, fast, "SLUICE_NATS_URL="+small.URL()),
	} {
		if n.Launch(); n.AwaitExit() != 1 || !strings.Contains(n.Log(), "queues.q.max_body") {
			t.Error("max_body was not refused")
		}
	}
}

// testdata/data-v1 is a data directory as a release left it. Every later release must open it whole.
func TestAStoredDataDirectoryOpens(t *testing.T) {
	t.Parallel()
	n := sluicetest.New(t, "queues: {q: {rate: 1000/s, keep: {finished: 3650d, dead: 3650d, idempotency: 3650d}}}")
	if err := os.CopyFS(n.DataDir, os.DirFS("testdata/data-v1")); err != nil {
		t.Fatal(err)
	}
	n.Start()
	if s := status(n); !s.Paused || s.Counts != (queue.Counts{Queued: 1, Dead: 1}) || s.Override.Burst != 3 {
		t.Errorf("the queue opened as %+v", s)
	}
	done := submit(n, "first", "Idempotency-Key: one")
	if stored := show(n, storedID); !done.Duplicate || done.ID != storedID || *stored.Result != "its result" {
		t.Errorf("the finished job is %+v", stored)
	}
	n.Do("POST /v1/queues/q/resume", "").Want(http.StatusOK)
	if job := pull(t, n, 1)[0]; string(job.Body) != "third" || job.Key != "acme" || job.Meta["m"] != "1" {
		t.Errorf("the waiting job is %+v", job)
	}
}

const storedID = "89ae054f386d81347af7aefb837f334b"
