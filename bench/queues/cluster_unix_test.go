//go:build unix

package queues

import (
	"fmt"
	"net/http"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// BenchmarkHandOver reports the longest time that a consumer on another node
// goes without a job when the owner of a queue with 100,000 jobs is lost.
func BenchmarkHandOver(b *testing.B) {
	const backlog = 100_000
	binary := buildServer(b)
	for _, fault := range []struct {
		name   string
		signal syscall.Signal
		leader bool
	}{
		{"stopped", syscall.SIGTERM, false},
		{"killed", syscall.SIGKILL, false},
		{"frozen", syscall.SIGSTOP, false},
		{"killed-with-leader", syscall.SIGKILL, true},
		{"frozen-with-leader", syscall.SIGSTOP, true},
	} {
		b.Run(fault.name, func(b *testing.B) {
			b.ReportMetric(0, "ns/op")
			servers := startServers(b, binary)
			config := fmt.Sprintf("queues: {%s: {rate: 200/s, capacity: %d}}", queueName, backlog)
			owner, others := sluicetest.StartCluster(b, servers.url, 3, config).Split(queueName)
			began := time.Now()
			fill(b, overHTTP(b, others[0]), backlog, func(number int) string { return fmt.Sprint(number % 100) })
			b.ReportMetric(backlog/time.Since(began).Seconds(), "forwarded-jobs/s")

			was := statusOf(others[0]).Owner
			longestWait(b, others[0], func() bool { return true })
			leader := servers.leader(b, wire.Stream(wire.DefaultNamespace, queueName))
			if owner.Signal(fault.signal); fault.leader {
				must(b, leader.Signal(fault.signal))
			}
			wait, refused := longestWait(b, others[0], func() bool { now := statusOf(others[0]).Owner; return now != was && now != "" })
			reportMS(b, wait, "pause")
			b.ReportMetric(float64(refused), "refused-pulls")
			var status queue.Status
			others[1].Await("the third node to reach the new owner", func() bool {
				status = statusOf(others[1])
				return status.Bottleneck != queue.BottleneckUnavailable
			})
			if counts := status.Counts; counts.Queued+counts.Active != backlog {
				b.Errorf("the new owner holds %+v", counts)
			}
		})
	}
}

// BenchmarkReplicas compares a node on three NATS servers that sync every write with one on its own.
func BenchmarkReplicas(b *testing.B) {
	binary := buildServer(b)
	for name, l := range map[string]load{"single": singly(), "batches": inBatches()} {
		b.Run(name, func(b *testing.B) {
			three := startSluice(b, overNATS, "SLUICE_NATS_URL="+startServers(b, binary).url)
			race(b, l, []contender{{"three", three}}, contender{"one", startSluice(b, overNATS)})
		})
	}
}

// longestWait pulls until it has been given 20 jobs and then done is true.
func longestWait(b *testing.B, node *sluicetest.Node, done func() bool) (longest time.Duration, refused int) {
	b.Helper()
	for last, got := time.Now(), 0; got == 0 || got%20 != 0 || !done(); {
		response := node.Do("POST /v1/queues/"+queueName+"/pull", "")
		switch {
		case response.Status == http.StatusOK && len(sluicetest.Decode[wire.PullResponse](response).Jobs) > 0:
			longest, last, got = max(longest, time.Since(last)), time.Now(), got+1
		case time.Since(last) > sluicetest.Patience:
			b.Fatalf("the queue releases nothing: %s", response.Body)
		default:
			refused++
			time.Sleep(20 * time.Millisecond)
		}
	}
	return longest, refused
}

// BenchmarkIdleCluster reports the share of a core that 200 idle queues cost three nodes together, and their NATS servers.
func BenchmarkIdleCluster(b *testing.B) {
	const span = 15 * time.Second
	b.ReportMetric(0, "ns/op")
	began := time.Now()
	nodes := sluicetest.StartCluster(b, natstest.StartCluster(b).URL(), 3, idleQueues())
	reportMS(b, time.Since(began), "start")
	used := func() (sluice, nats float64) {
		for _, node := range nodes {
			sluice += runTime(b, node.PID()).Seconds()
		}
		return sluice, runTime(b, os.Getpid()).Seconds()
	}
	time.Sleep(time.Second)
	sluiceBefore, natsBefore := used()
	time.Sleep(span)
	sluice, nats := used()
	b.ReportMetric(100*(sluice-sluiceBefore)/span.Seconds(), "nodes-%core")
	b.ReportMetric(100*(nats-natsBefore)/span.Seconds(), "nats-%core")
}
