package queues

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
)

func manyQueues(count int) string {
	config := []byte("queues:\n")
	for i := range count {
		config = fmt.Appendf(config, "  q%d: {rate: 10/s}\n", i)
	}
	return string(config)
}

// awaitReady asks seldom, since /readyz walks every queue, and for longer than a test would.
func awaitReady(b *testing.B, node *sluicetest.Node) {
	b.Helper()
	for deadline := now() + 10*time.Minute; node.Do("GET /readyz", "").Status != http.StatusOK; time.Sleep(100 * time.Millisecond) {
		if now() > deadline {
			b.Fatal("the node did not become ready")
		}
	}
}

// BenchmarkRestart stops and starts a node whose queues hold a job each, on its embedded server.
func BenchmarkRestart(b *testing.B) {
	for _, count := range []int{500, 2_000, 5_000} {
		b.Run(fmt.Sprint(count, "-queues"), func(b *testing.B) {
			b.ReportMetric(0, "ns/op")
			node := sluicetest.New(b, manyQueues(count))
			start := func(phase string) {
				began := now()
				node.Listen()
				watchMemory(b, node, phase, func() {
					awaitReady(b, node)
					b.ReportMetric((now() - began).Seconds(), phase+"-ready-s")
					time.Sleep(holdFor)
				})
			}
			start("first")
			for i := range count {
				node.Do(fmt.Sprintf("POST /v1/queues/q%d/jobs", i), "x").Want(http.StatusAccepted)
			}
			began := now()
			node.Stop()
			b.ReportMetric((now() - began).Seconds(), "stop-s")
			start("again")
			node.Do(fmt.Sprintf("POST /v1/queues/q%d/pull", count-1), "{}").Want(http.StatusOK)
		})
	}
}

// BenchmarkReadBack restarts a node with 16 queues of 100 MB and a small one, on
// an external server. The small one takes submissions while the others are read.
func BenchmarkReadBack(b *testing.B) {
	const large, jobs, jobBytes = 16, 1_000, 100_000
	b.ReportMetric(0, "ns/op")
	server := natstest.Start(b)
	node := sluicetest.Start(b, manyQueues(large+1), "SLUICE_NATS_URL="+server.URL())
	body := string(bytes.Repeat([]byte("x"), jobBytes))
	for i := range large * jobs {
		node.Do(fmt.Sprintf("POST /v1/queues/q%d/jobs", i%large), body).Want(http.StatusAccepted)
	}
	node.Stop()

	submit := fmt.Sprintf("POST /v1/queues/q%d/jobs", large)
	began := now()
	node.Listen()
	watchMemory(b, node, "read", func() {
		node.Await("the small queue", func() bool { return node.Do(submit, "x").Status == http.StatusAccepted })
		b.ReportMetric((now() - began).Seconds(), "small-ready-s")
		refused, slowest := 0, time.Duration(0)
		for ; node.Do("GET /readyz", "").Status != http.StatusOK; time.Sleep(20 * time.Millisecond) {
			sent := now()
			if node.Do(submit, "x").Status != http.StatusAccepted {
				refused++
			}
			slowest = max(slowest, now()-sent)
		}
		b.ReportMetric((now() - began).Seconds(), "all-ready-s")
		b.ReportMetric(float64(refused), "small-refused")
		b.ReportMetric(slowest.Seconds()*1000, "small-slowest-ms")
	})
	b.ReportMetric(float64(server.SlowConsumers()), "slow-consumers")
	b.ReportMetric(float64(strings.Count(node.Log(), "waiting for NATS")), "disconnects")
}
