package main

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
)

func TestNodesLetGoOfALogFromALaterRelease(t *testing.T) {
	t.Parallel()
	external := natstest.Start(t)
	nodes := sluicetest.StartCluster(t, external.URL(), 2, twoQueues)
	submit(nodes[0], "x")
	must(must(jetstream.New(external.Connect()))(t).Publish(t.Context(), "sluice.log.q", []byte("SLQ\x63 of a later release")))(t)
	nodes[0].Do("POST /v1/queues/q/jobs", "").Want(http.StatusServiceUnavailable)
	for _, n := range nodes {
		n.AwaitLog(`level=ERROR msg="the queue has stopped.*format version 99`)
	}
	for _, n := range nodes {
		n.Await("both to let go", func() bool {
			all := n.Nodes()
			return !slices.Contains(all[0].Queues, "q") && !slices.Contains(all[1].Queues, "q") && strings.Contains(pushStatus(n).Problem, "run the release that wrote it")
		})
		n.Do("POST /v1/queues/other/jobs", "").Want(http.StatusAccepted)
	}
	repairOn(t, external, t.TempDir(), "--yes").want(t, 1, "format version 99", "no damage")

	if err := must(jetstream.New(external.Connect()))(t).DeleteStream(t.Context(), "sluice+q"); err != nil {
		t.Fatal(err)
	}
	nodes[1].AwaitReadiness(http.StatusOK)
}
