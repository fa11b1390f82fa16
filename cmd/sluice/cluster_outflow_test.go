package main

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/queue"
)

func TestAPushUnderWayIsSettledWithTheNextOwner(t *testing.T) {
	t.Parallel()
	var pushes atomic.Int64
	answer := make(chan struct{})
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body) // or a hang-up goes unnoticed
		pushes.Add(1)
		select {
		case <-answer:
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(receiver.Close)
	config := fmt.Sprintf("limits: {shared: {rate: 100/s}}\nqueues: {q: {rate: 100/s, budgets: [{limit: shared}], deliver: {http: {url: %q}}}}", receiver.URL)
	owner, others := sluicetest.StartCluster(t, natstest.Start(t).URL(), 2, config).Split("q")
	heir := others[0]
	first := submit(heir, "first")
	heir.Await("the push", func() bool { return pushes.Load() == 1 })
	owner.Signal(syscall.SIGTERM)
	others.Split("q")
	close(answer)
	for _, id := range []string{first.ID, submit(heir, "second").ID} {
		heir.Await("the job to be done", func() bool { return show(heir, id).State == queue.Done })
	}
	if pushes.Load() != 2 {
		t.Errorf("two jobs took %d pushes", pushes.Load())
	}
}

func TestASourceAndARelayMoveWithTheirQueue(t *testing.T) {
	t.Parallel()
	servers := natstest.Start(t)
	js := must(jetstream.New(servers.Connect()))(t)
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in.*"}}))(t)
	owner, others := sluicetest.StartCluster(t, servers.URL(), 2, "queues: {q: {rate: 100/s, "+fromIn+", "+toOut+"}}").Split("q")
	for round := range 2 {
		for i := range 3 {
			must(js.Publish(t.Context(), "in.k", []byte(strconv.Itoa(i))))(t)
		}
		takeNumbered(t, awaitWorkers(t, others[0], js), 3)
		if round == 0 {
			owner.Stop()
		}
	}
}

func TestARequestIsDeferredAndAnsweredThroughAnyNode(t *testing.T) {
	t.Parallel()
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) }))
	t.Cleanup(upstream.Close)
	_, others := sluicetest.StartCluster(t, natstest.Start(t).URL(), 3, strings.ReplaceAll(deferAll, "UPSTREAM", upstream.URL)).Split("q")
	d := deferVia(t, others[0], "POST /", "\xff\x00")
	if got := awaitAnswer(t, others[1], d.StatusURL).Want(http.StatusOK); got.Body != "\xff\x00" {
		t.Errorf("got %q", got.Body)
	}
}
