package main

import (
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/queue"
)

func TestARelayIntoAFullReplicatedStreamLosesNoJob(t *testing.T) {
	t.Parallel()
	servers := natstest.StartProgram(t, natstest.Oldest(t), 3, "")
	js := must(jetstream.New(servers.Connect()))(t)
	const size, room = 10_000, 3
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{
		Name: "OUT", Subjects: []string{"out"}, Replicas: 3, Retention: jetstream.WorkQueuePolicy, Discard: jetstream.DiscardNew, MaxBytes: room*size + 1000,
	}))(t)
	n := sluicetest.Start(t, "queues: {q: {rate: 1000/s, burst: 10, retry: {backoff: 10ms}, "+toOut+"}}", "SLUICE_NATS_URL="+servers.URL())
	workers := awaitPullable(t, n, js)

	// The jobs leave together, into a stream that is empty and so tells nothing of their size.
	n.Do("POST /v1/queues/q/pause", "{}").Want(http.StatusOK)
	ids := make(map[string]string)
	for i := range 8 {
		ids[strconv.Itoa(i)] = submit(n, strconv.Itoa(i)+strings.Repeat(" ", size)).ID
	}
	n.Do("POST /v1/queues/q/resume", "{}").Want(http.StatusOK)
	n.AwaitLog("maximum bytes exceeded")
	n.Await("the refused jobs to be back", func() bool { return status(n).Counts.Active == 0 })
	if done := status(n).Totals.Done; done > room {
		t.Fatalf("%d jobs are done, and the stream holds %d", done, room)
	}

	for len(ids) > 0 {
		msg := must(workers.Next(jetstream.FetchMaxWait(sluicetest.Patience / 2)))(t)
		number := strings.TrimSpace(string(msg.Data()))
		id, _, _ := strings.Cut(msg.Headers().Get(jetstream.MsgIDHeader), ".")
		if err := msg.DoubleAck(t.Context()); err != nil || ids[number] != id {
			t.Fatalf("message %s has the id %s, and those to come are %v: %v", number, id, ids, err)
		}
		delete(ids, number)
	}
	awaitCounts(n, queue.Counts{})
}
