//go:build unix

package main

import (
	"bufio"
	"net/http"
	"slices"
	"syscall"
	"testing"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/queue"
)

func TestAQueueOutlivesItsOwner(t *testing.T) {
	t.Parallel()
	faults := map[string]func(*sluicetest.Node, *natstest.Cluster){
		"stopped": func(owner *sluicetest.Node, _ *natstest.Cluster) { owner.Stop() },
		"killed":  func(owner *sluicetest.Node, _ *natstest.Cluster) { owner.Kill() },
		"killed with the stream's leader": func(owner *sluicetest.Node, servers *natstest.Cluster) {
			owner.Kill()
			servers.StopLeader("sluice+q")
		},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			servers := natstest.StartCluster(t)
			owner, others := sluicetest.StartCluster(t, servers.URL(), 3, "queues: {q: {rate: 1000/s, lease: 10m}}").Split("q")
			first, second := submit(others[0], "first"), submit(others[1], "second")
			leased, before := pull(t, others[0], 1)[0], status(others[0]).Owner
			submit(owner, "stored after the lease")

			fault(owner, servers)
			others.Settle()
			others[1].Await("a new owner", func() bool { s := status(others[1]); return s.Problem == "" && s.Owner != before })
			settle(t, others[1], leased.Lease, `"outcome": "done"`)
			if got := show(others[0], first.ID); got.State != queue.Done || got.Attempt != 1 {
				t.Errorf("the job leased by the old owner is %+v", got)
			}
			if got := pull(t, others[0], 1)[0]; got.ID != second.ID {
				t.Errorf("pulled %+v", got)
			}
		})
	}
}

func TestADeposedOwnerThatWakesUpTakesNothingBack(t *testing.T) {
	t.Parallel()
	nodes := sluicetest.StartCluster(t, natstest.StartCluster(t).URL(), 2, "queues: {q: {rate: 1000/s, capacity: 1}}")
	owner, others := nodes.Split("q")
	const takeovers = `sluice_queue_takeovers_total{queue="q"}`
	before := owner.Metric(takeovers)
	owner.Signal(syscall.SIGSTOP)
	// Its threads run on for a moment after the signal is sent.
	must(syscall.Wait4(owner.PID(), nil, syscall.WUNTRACED, nil))(t)
	// It finds this when it wakes, and by its own memory has room for it.
	waiting := rawRequest(t, owner, "POST /v1/queues/q/jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\n\r\nlate")
	others.Settle()
	others.Split("q")
	kept := submit(others[0], "kept")
	taken := others[0].Metric(takeovers)

	owner.Signal(syscall.SIGCONT)
	response := must(http.ReadResponse(bufio.NewReader(waiting), nil))(t) //nolint:bodyclose // closed on the next line
	if response.Body.Close(); response.StatusCode != http.StatusTooManyRequests {
		t.Errorf("a job beyond the capacity got %s", response.Status)
	}
	nodes.Settle()
	if got := pull(t, owner, 1)[0]; got.ID != kept.ID {
		t.Errorf("pulled %+v", got)
	}
	if now, _ := nodes.Split("q"); now == owner || owner.Metric(takeovers) != before || others[0].Metric(takeovers) != taken {
		t.Error("the queue moved again")
	}
	if !slices.ContainsFunc(owner.Nodes(), func(n queue.NodeStatus) bool { return n.Self && len(n.Queues) == 0 }) {
		t.Errorf("the deposed owner sees %+v", owner.Nodes())
	}
}
