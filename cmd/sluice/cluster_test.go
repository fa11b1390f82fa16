package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func TestThreeNodesBehaveAsOne(t *testing.T) {
	t.Parallel()
	servers := natstest.StartCluster(t)
	nodes := sluicetest.StartCluster(t, servers.URL(), 3, `
limits: {door: {algorithm: token_bucket, rate: 1/day}}
queues: {q: {rate: 10/s}, full: {rate: 1/s, capacity: 50}, guarded: {rate: 1/s, limits: [door]}}`)

	t.Run("each owns a queue, in three replicas", func(t *testing.T) {
		for _, node := range nodes[0].Nodes() {
			got := sluicetest.Decode[queue.Status](nodes[2].Do("GET /v1/queues/"+node.Queues[0], ""))
			stream := must(must(jetstream.New(servers.Connect()))(t).Stream(t.Context(), "sluice+"+got.Name))(t)
			if replicas := stream.CachedInfo().Config.Replicas; got.Owner != node.Name || node.ConfigDiffers || replicas != 3 {
				t.Errorf("%+v has a queue owned by %q, in %d replicas", node, got.Owner, replicas)
			}
		}
	})

	t.Run("eight consumers share the rate", func(t *testing.T) {
		const jobs = 21
		for i := range jobs {
			submit(nodes[i%3], "x")
		}
		ctx, stop := context.WithCancel(t.Context())
		defer stop()
		began, arrivals := time.Now(), make(chan time.Duration, 2*jobs)
		for i := range 8 {
			go pullUntil(ctx, nodes[i%3], func() { arrivals <- time.Since(began) })
		}
		// A busy machine can make a job late, but never early.
		for i := range jobs {
			if at, earliest := <-arrivals, time.Duration(i)*100*time.Millisecond-10*time.Millisecond; at < earliest {
				t.Errorf("job %d arrived after %v", i, at)
			}
		}
	})

	t.Run("twenty senders fill the capacity exactly", func(t *testing.T) {
		nodes[0].Do("POST /v1/queues/full/pause", "{}").Want(http.StatusOK)
		var mu sync.Mutex
		var senders sync.WaitGroup
		answers := make(map[int]int)
		for i := range 20 {
			senders.Go(func() {
				for range 10 {
					got := nodes[i%3].Do("POST /v1/queues/full/jobs", "x").Status
					mu.Lock()
					answers[got]++
					mu.Unlock()
				}
			})
		}
		if senders.Wait(); answers[http.StatusAccepted] != 50 || answers[http.StatusTooManyRequests] != 150 {
			t.Errorf("the answers are %v", answers)
		}
	})

	t.Run("a repeat passes the door of any node", func(*testing.T) {
		_, others := nodes.Split("guarded")
		for range 2 {
			others[0].Do("POST /v1/queues/guarded/jobs", "x", "Idempotency-Key: once").Want(http.StatusAccepted)
		}
		others[0].Do("POST /v1/queues/guarded/jobs", "x").WantProblem(http.StatusTooManyRequests, "rate_limited", "door")
		others[0].AwaitLog("WARN.*each node counts limits and budgets alone")
	})
}

func pullUntil(ctx context.Context, n *sluicetest.Node, pulled func()) {
	for {
		request, _ := http.NewRequestWithContext(ctx, http.MethodPost, n.URL+"/v1/queues/q/pull", strings.NewReader("{}"))
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			return
		}
		var answer wire.PullResponse
		_ = json.NewDecoder(response.Body).Decode(&answer) // a refusal has no jobs
		response.Body.Close()
		for range answer.Jobs {
			pulled()
		}
	}
}

func TestNodesWhoseConfigurationsDifferSaySo(t *testing.T) {
	t.Parallel()
	const config, metric = "queues: {q: {rate: '${RATE}', burst: 2}}", "sluice_cluster_differing_configs"
	nodes := sluicetest.StartCluster(t, natstest.Start(t).URL(), 2, config, "RATE=5/s")
	restart := func(config string, rate int) {
		nodes[1].Stop()
		nodes[1].Configure(config)
		nodes[1].Env = append(nodes[1].Env, fmt.Sprintf("RATE=%d/s", rate))
		nodes[1].Listen()
		nodes.Settle()
	}
	restart(config, 6)
	for _, n := range nodes {
		n.AwaitLog(`WARN msg="another node's configuration differs`)
		if n.Metric(metric) != 1 || !slices.ContainsFunc(n.Nodes(), func(s queue.NodeStatus) bool { return s.ConfigDiffers }) {
			t.Errorf("the metric is %v, and the nodes are %+v", n.Metric(metric), n.Nodes())
		}
	}
	restart("# the same\nqueues:\n  q:\n    burst: 2\n    rate: 5/s\n", 6)
	if nodes[0].Metric(metric) != 0 || nodes[0].Metric("sluice_cluster_nodes") != 2 || strings.Contains(nodes[1].Log(), "WARN") {
		t.Errorf("the metric is %v", nodes[0].Metric(metric))
	}
}
