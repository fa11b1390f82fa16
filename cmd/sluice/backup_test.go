package main

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/queue"
)

// fillForBackup leaves something of each kind in the queue, and returns the check of a node that was restored.
func fillForBackup(t *testing.T, n *sluicetest.Node) func(restored *sluicetest.Node) {
	done := submit(n, "done", "Idempotency-Key: once")
	settle(t, n, pull(t, n, 1)[0].Lease, `"outcome": "done", "result": "kept"`)
	submit(n, "dead")
	settle(t, n, pull(t, n, 1)[0].Lease, `"outcome": "fail"`)
	submit(n, "later", "Sluice-Delay: 1h")
	submit(n, "first")
	submit(n, "second")
	n.Do("POST /v1/queues/q/pause", "{}").Want(http.StatusOK)
	return func(r *sluicetest.Node) {
		if s := status(r); !s.Paused || s.Counts != (queue.Counts{Queued: 2, Scheduled: 1, Dead: 1}) {
			t.Errorf("the restored queue is %+v", s)
		}
		if again := submit(r, "done", "Idempotency-Key: once"); again.ID != done.ID || *show(r, done.ID).Result != "kept" {
			t.Errorf("a finished job is forgotten: %+v", again)
		}
		r.Do("POST /v1/queues/q/resume", "{}").Want(http.StatusOK)
		submit(r, "new")
		var bodies []string
		for _, job := range pull(t, r, 3) {
			bodies = append(bodies, string(job.Body))
		}
		if !slices.Equal(bodies, []string{"first", "second", "new"}) {
			t.Errorf("the restored queue hands out %q", bodies)
		}
	}
}

func TestACopyOfTheDataDirectoryRestoresANode(t *testing.T) {
	t.Parallel()
	n, restored := sluicetest.Start(t, fast), sluicetest.New(t, fast)
	check := fillForBackup(t, n)
	n.Stop()
	if err := os.CopyFS(restored.DataDir, os.DirFS(n.DataDir)); err != nil {
		t.Fatal(err)
	}
	restored.Start()
	check(restored)
}

// It makes the requests that `nats backup stream` and `nats backup restore stream` make.
func TestASnapshotOfARunningQueueRestoresItOnAnotherNATS(t *testing.T) {
	t.Parallel()
	from, to := natstest.Start(t), natstest.Start(t)
	check := fillForBackup(t, sluicetest.Start(t, fast, "SLUICE_NATS_URL="+from.URL()))

	nc, inbox := from.Connect(), nats.NewInbox()
	incoming := must(nc.SubscribeSync(inbox))(t)
	stream := ask[struct {
		Config json.RawMessage `json:"config"`
		State  json.RawMessage `json:"state"`
	}](t, nc, "$JS.API.STREAM.SNAPSHOT.sluice+q", fmt.Sprintf(`{"deliver_subject": %q, "no_consumers": true}`, inbox))

	target := to.Connect()
	restore := ask[struct {
		Subject string `json:"deliver_subject"`
	}](t, target, "$JS.API.STREAM.RESTORE.sluice+q", string(must(json.Marshal(stream))(t)))
	for more := true; more; {
		chunk := must(incoming.NextMsg(sluicetest.Patience))(t)
		_ = chunk.Respond(nil) // not every chunk asks for it
		must(target.Request(restore.Subject, chunk.Data, sluicetest.Patience))(t)
		more = len(chunk.Data) > 0
	}
	from.Stop()
	check(sluicetest.Start(t, fast, "SLUICE_NATS_URL="+to.URL()))
}
