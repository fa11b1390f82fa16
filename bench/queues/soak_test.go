package queues

import (
	"context"
	"errors"
	"flag"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

const (
	soakBatch  = 100
	soakEvery  = 100 * time.Millisecond
	soakParts  = 5
	soakFields = "rate: 2000/s, burst: 100, overflow: park, per_key: {rate: 100/s, burst: 10}, retry: {backoff: 1ms}, " +
		"keep: {finished: 30s, dead: 30s, idempotency: 30s}"
)

var soakFor = flag.Duration("soak", 10*time.Minute, "how long BenchmarkSoak lasts")

// BenchmarkSoak sends 1,000 jobs a second through a queue, and logs the node's
// levels in each fifth of the time. Keys come and go, every job has an idempotency
// key, some are retried, some die, and one that never comes due sits at the log's start.
func BenchmarkSoak(b *testing.B) {
	node := serve(b, soakFields)
	producer, consumer := overNATS(b, node), overHTTP(b, node)
	_, err := producer.Submit(b.Context(), queueName, queue.Submission{Delay: 24 * time.Hour})
	must(b, err)

	jobs := int(*soakFor/soakEvery) * soakBatch
	var ended atomic.Int64
	ctx, stop := context.WithCancel(b.Context())
	defer stop()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return soakSend(ctx, producer, jobs) })
	group.Go(func() error {
		return consumer.Consume(ctx, queueName, func(_ context.Context, job *queue.Job) ([]byte, error) {
			number := numberOf(job.Body)
			if number%20 == 1 && job.Attempt == 1 {
				return nil, errors.New("not this time")
			}
			if ended.Add(1); number%100 == 0 {
				return nil, workers.Fail(nil)
			}
			return []byte("ok"), nil
		}, workers.ConsumeOptions{Concurrency: paceConcurrency})
	})

	began := now()
	for part := 1; part <= soakParts; part++ {
		var memory, goroutines, disk []float64
		for end := began + *soakFor*time.Duration(part)/soakParts; now() < end; time.Sleep(time.Second) {
			resident, err := residentMB(node.PID(), "VmRSS")
			must(b, err)
			memory, disk = append(memory, resident), append(disk, diskMB(b, node))
			goroutines = append(goroutines, sample(b, node, "go_goroutines", ""))
		}
		b.Logf("part %d, median and most: memory %.0f, %.0f MB; goroutines %.0f, %.0f; disk %.0f, %.0f MB", part,
			quantile(memory, 0.5), slices.Max(memory), quantile(goroutines, 0.5), slices.Max(goroutines), quantile(disk, 0.5), slices.Max(disk))
	}
	node.Await("every job to end", func() bool { return int(ended.Load()) >= jobs || ctx.Err() != nil })
	stop()
	must(b, group.Wait())
	requireDone(b, node, jobs-jobs/100)
	b.ReportMetric(float64(jobs), "jobs")
	b.ReportMetric(100*runTime(b, node.PID()).Seconds()/(now()-began).Seconds(), "%core")
}

func soakSend(ctx context.Context, client *workers.Client, jobs int) error {
	for first, due := 0, now(); first < jobs; first, due = first+soakBatch, due+soakEvery {
		time.Sleep(due - now())
		batch := submissions(first, soakBatch, func(number int) string { return tenant(number / 10) })
		for i := range batch {
			batch[i].IdempotencyKey = strconv.Itoa(first + i)
		}
		admissions, _ := client.SubmitBatch(context.WithoutCancel(ctx), queueName, batch) // the error is in the admissions too
		if err := firstRefusal(admissions); err != nil {
			return err
		}
	}
	return nil
}
