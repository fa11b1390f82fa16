package queues

import (
	"context"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

const (
	trickleJobs = 300
	// tricklePause lets all that one job set off come to rest before the next.
	tricklePause = 5 * time.Millisecond
	quietKey     = "quiet"
)

// BenchmarkLatency times a job from the call that submits it to the start of a waiting handler.
func BenchmarkLatency(b *testing.B) {
	f, bull := newFigures(b), startBullMQ(b)
	names, clients := []string{"sluice-nats", "sluice-http"}, []*workers.Client{overNATS(b, serve(b, unpaced)), overHTTP(b, serve(b, unpaced))}
	ask := order{Do: "trickle", Jobs: trickleJobs, Pause: tricklePause}
	bull.do(ask) // warms it up
	for range *turns {
		peer50, peer99 := f.addWaits("bullmq", bull.do(ask).Waits)
		for i, name := range names {
			p50, p99 := f.addWaits(name, trickle(b, clients[i], 1))
			f.add(name+" p50 ratio", p50/peer50)
			f.add(name+" p99 ratio", p99/peer99)
		}
	}
}

// BenchmarkQuietKey does the same while another key's backlog leaves at the queue's rate.
func BenchmarkQuietKey(b *testing.B) {
	const rate = 1000
	f := newFigures(b)
	client := overHTTP(b, serve(b, fmt.Sprintf("rate: %d/s, capacity: %d", rate, 2**backlogJobs)))
	fill(b, client, *backlogJobs, func(int) string { return "loud" })
	for range *turns {
		f.addWaits("wait", trickle(b, client, paceConcurrency))
	}
}

// trickle submits jobs of the quiet key one at a time, and returns how long each took to start.
func trickle(b *testing.B, client *workers.Client, concurrency int) (waits []time.Duration) {
	b.Helper()
	ctx, stop := context.WithCancel(b.Context())
	var consumer errgroup.Group
	defer func() {
		stop()
		must(b, consumer.Wait())
	}()
	started := make(chan time.Duration, trickleJobs)
	consumer.Go(func() error {
		return client.Consume(ctx, queueName, func(_ context.Context, job *queue.Job) ([]byte, error) {
			if job.Key == quietKey {
				started <- now()
			}
			return nil, nil
		}, workers.ConsumeOptions{Concurrency: concurrency})
	})
	for number := range trickleJobs {
		time.Sleep(tricklePause)
		sent := now()
		_, err := client.Submit(ctx, queueName, queue.Submission{Payload: queue.Payload{Body: bodyOf(number)}, Key: quietKey})
		must(b, err)
		select {
		case at := <-started:
			waits = append(waits, at-sent)
		case <-time.After(sluicetest.Patience):
			b.Fatalf("job %d never started", number)
		}
	}
	return waits
}
