package queues

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/workers"
)

// BenchmarkKeys drains two backlogs whose keys arrived in random order, one over
// 10 keys and one with ten jobs a key, in alternating turns that empty both.
func BenchmarkKeys(b *testing.B) {
	f, jobs := newFigures(b), *backlogJobs
	keyCounts := []int{10, jobs / jobsPerKey}
	var clients [2]*workers.Client
	for i, keys := range keyCounts {
		clients[i] = overHTTP(b, serve(b, unpaced))
		order := rand.New(rand.NewPCG(1, 1)).Perm(jobs)
		fill(b, clients[i], jobs, func(number int) string { return tenant(order[number] % keys) })
	}
	// A turn overshoots by what is in flight as it stops.
	share := jobs / *turns - 2*drainConcurrency
	var whole [2]time.Duration
	for range *turns {
		var speeds [2]float64
		for i, keys := range keyCounts {
			took := take(b, clients[i], share)
			speeds[i], whole[i] = f.add(fmt.Sprint(keys, " keys, jobs/s"), perSecond(share, took)), whole[i]+took
		}
		f.add("ratio", speeds[1]/speeds[0])
	}
	f.add("ratio over the whole drain", whole[0].Seconds()/whole[1].Seconds())
}

func tenant(n int) string { return "tenant-" + strconv.Itoa(n) }

// take consumes a part of a backlog, and returns the time until that is settled.
func take(b *testing.B, client *workers.Client, jobs int) time.Duration {
	b.Helper()
	ctx, stop := context.WithCancel(b.Context())
	defer stop()
	var count, altered atomic.Int64
	go stopWhenStuck(ctx, stop, &count)
	began := now()
	must(b, run(ctx, client, drainConcurrency, func(_ context.Context, job *queue.Job) ([]byte, error) {
		if numberOf(job.Body) < 0 {
			altered.Add(1)
		}
		if int(count.Add(1)) == jobs {
			stop()
		}
		return nil, nil
	}))
	if int(count.Load()) < jobs || altered.Load() > 0 {
		b.Fatalf("%d of %d jobs arrived, %d of them altered", count.Load(), jobs, altered.Load())
	}
	return now() - began
}

// BenchmarkDepth passes jobs through a deep queue and one a tenth as deep, and
// compares the processor time that each node spends on a job.
func BenchmarkDepth(b *testing.B) {
	f, jobs := newFigures(b), *backlogJobs/5
	depths := []int{*backlogJobs / 10, *backlogJobs}
	keyOf := func(number int) string { return tenant(number % 10) }
	var nodes [2]*sluicetest.Node
	pass := func(node *sluicetest.Node) {
		client := overHTTP(b, node)
		for range 4 { // in steps, so that the depth stays near what it was
			fill(b, client, jobs/4, keyOf)
			take(b, client, jobs/4)
		}
	}
	for i, depth := range depths {
		nodes[i] = serve(b, unpaced)
		fill(b, overHTTP(b, nodes[i]), depth, keyOf)
		pass(nodes[i]) // from here on, each job that ends makes the queue forget another
	}
	for range *turns {
		var costs [2]float64
		for i, node := range nodes {
			done := func() float64 { return sample(b, node, "sluice_jobs_ended_total", `state="done"`) }
			doneBefore, before := done(), runTime(b, node.PID())
			pass(node)
			spent := runTime(b, node.PID()) - before
			costs[i] = f.add(fmt.Sprint(depths[i], " waiting, µs a job"), 1000*ms(spent)/(done()-doneBefore))
		}
		f.add("ratio", costs[1]/costs[0])
	}
}

// BenchmarkHeap opens a queue in this process, on a node's NATS, and reports
// all the heap that it keeps, its cache included, over the jobs that wait.
func BenchmarkHeap(b *testing.B) {
	for _, keys := range []int{10, *backlogJobs / jobsPerKey} {
		b.Run(fmt.Sprint("keys=", keys), func(b *testing.B) {
			node, cfg := serve(b, unpaced), queue.DefaultConfig()
			cfg.Rate, cfg.Capacity = algorithms.Rate{N: 1, Period: time.Second}, *backlogJobs
			q, err := durable.Open(node.Connect(), queueName, cfg, durable.Options{Namespace: "heap", Logger: slog.New(slog.DiscardHandler)})
			must(b, err)
			defer q.Close()
			node.Await("the queue to open", func() bool { return q.Ready() == nil })
			l := load{jobs: *backlogJobs, callers: producers, batch: wire.MaxBatch}
			before := liveHeap()
			l.run(b, func(ctx context.Context, first, count int) error {
				return firstRefusal(q.Submit(ctx, submissions(first, count, func(number int) string { return tenant(number % keys) })...))
			})
			b.ReportMetric((liveHeap()-before)/float64(l.jobs), "bytes/job")
		})
	}
}

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

const idleFor = 5 * time.Second

func idleQueues() string {
	config := []string{"queues:"}
	for i := range 200 {
		config = append(config, fmt.Sprintf("  q%d: {rate: 10/s}", i))
	}
	return strings.Join(config, "\n")
}

// BenchmarkIdle reports the share of a core that 200 idle queues cost a node, its NATS included.
func BenchmarkIdle(b *testing.B) {
	f, node := newFigures(b), sluicetest.Start(b, idleQueues())
	time.Sleep(time.Second)
	for range *turns {
		before := runTime(b, node.PID())
		time.Sleep(idleFor)
		f.add("% of a core", 100*(runTime(b, node.PID())-before).Seconds()/idleFor.Seconds())
	}
}
