package queues

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
)

const (
	jobsPerKey = 10
	holdFor    = 2 * time.Second
	// keepFor is short, so that the benchmark sees it pass.
	keepFor = 2 * time.Second
	// cleanFor is the time that the cleaner gets after that.
	cleanFor = 3 * time.Second
)

var backlogJobs = flag.Int("backlog", 1_000_000, "the jobs of a large backlog")

// BenchmarkBacklog fills a queue, holds it, kills the node, restarts it twice and
// drains it. Keys leave in turn, so if they arrived in turn the drain reads the
// log once, and if they arrived shuffled it reads much of it in every round.
func BenchmarkBacklog(b *testing.B) {
	keys := make([]int32, *backlogJobs) // of each job
	for i := range keys {
		keys[i] = int32(i % (len(keys) / jobsPerKey))
	}
	b.Run("in-turn", func(b *testing.B) { backlog(b, keys) })
	rand.New(rand.NewPCG(1, 1)).Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
	b.Run("shuffled", func(b *testing.B) { backlog(b, keys) })
}

func backlog(b *testing.B, keys []int32) {
	jobs := len(keys)
	node := serve(b, fmt.Sprintf("rate: 1000000/s, capacity: %d, keep: {finished: %v}", jobs, keepFor))
	client := overHTTP(b, node)
	hold := func() { time.Sleep(holdFor) }

	watchMemory(b, node, "fill", func() {
		began := now()
		fill(b, client, jobs, func(number int) string { return tenant(int(keys[number])) })
		b.ReportMetric(float64(jobs)/(now()-began).Seconds(), "fill-jobs/s")
	})
	resetPeak(b, node)
	watchMemory(b, node, "hold", hold)
	b.ReportMetric(diskMB(b, node), "full-disk-MB")

	node.Kill()
	restart(b, node, "killed", jobs)
	watchMemory(b, node, "killed", hold)
	node.Stop()
	restart(b, node, "stopped", jobs)
	watchMemory(b, node, "stopped", hold)

	var starts []start
	resetPeak(b, node)
	watchMemory(b, node, "drain", func() {
		var err error
		began := now()
		starts, err = consume(b.Context(), client, jobs, drainConcurrency)
		must(b, err)
		b.ReportMetric(float64(jobs)/(starts[jobs-1].at-began).Seconds(), "drain-jobs/s")
	})
	requireDone(b, node, jobs)
	time.Sleep(starts[jobs-1].at + keepFor + cleanFor - now())
	b.ReportMetric(diskMB(b, node), "drained-disk-MB")

	latest := make([]uint64, jobs/jobsPerKey)
	for _, s := range starts {
		key := keys[s.number]
		if s.seq < latest[key] {
			b.Fatalf("in key %d, the job with seq %d started after the one with %d", key, s.seq, latest[key])
		}
		latest[key] = s.seq
	}
}

// restart reports the time from the start of the process until it is ready.
func restart(b *testing.B, node *sluicetest.Node, after string, jobs int) {
	b.Helper()
	began := now()
	node.Start()
	b.ReportMetric((now() - began).Seconds(), after+"-ready-s")
	if queued := int(sample(b, node, "sluice_queue_jobs", `state="queued"`)); queued != jobs {
		b.Fatalf("the node was %s and came back with %d jobs, want %d", after, queued, jobs)
	}
}
