package demo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"time"

	"github.com/sluice/sluice/cmd/sluice/internal/api"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

const (
	tick       = 100 * time.Millisecond
	burstLasts = 2 * time.Second
	badEvery   = 40 // jobs that fail on every try
	flakyEvery = 25 // and on their first
)

// A tenant sends at its rate: all the time, or in a burst once a period.
type tenant struct {
	name          string
	perSecond     float64
	period, start time.Duration
}

// Together they average less than the queue's rate, so a backlog always drains.
var tenants = [...]tenant{
	{name: "acme", perSecond: 55, period: 10 * time.Second},
	{name: "globex", perSecond: 20, period: 7 * time.Second, start: 3 * time.Second},
	{name: "initech", perSecond: 5},
	{name: "umbrella", perSecond: 3},
}

// sends returns how many jobs the tenant sends in the tick at elapsed.
func (t tenant) sends(elapsed time.Duration) int {
	if t.period > 0 && (elapsed < t.start || (elapsed-t.start)%t.period >= burstLasts) {
		return 0
	}
	return int(t.perSecond*tick.Seconds() + rand.Float64())
}

// produce submits the tenants' jobs, and checks the limit for each tenant that has some.
func produce(ctx context.Context, client *api.Client, t *tally) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	asking := context.WithoutCancel(ctx) // so that every answer is counted
	for order, elapsed := 0, time.Duration(0); ctx.Err() == nil; elapsed += tick {
		var jobs []queue.Submission
		for _, tenant := range tenants {
			count := tenant.sends(elapsed)
			for range count {
				order++
				jobs = append(jobs, queue.Submission{Key: tenant.name, Payload: queue.Payload{Body: body(order), ContentType: "application/json"}})
			}
			if count > 0 {
				if verdict, err := client.Check(asking, workers.Check{Limit: limitName, Key: tenant.name, Cost: int64(count)}); err == nil {
					t.check(verdict.Allowed)
				}
			}
		}
		admissions, _ := client.SubmitBatch(asking, queueName, jobs) // the error is in each admission too
		for i, a := range admissions {
			t.arrive(time.Now(), jobs[i].Key, a.Err == nil)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
}

func body(order int) []byte {
	card := "valid"
	if order%badEvery == 1 {
		card = "expired"
	}
	return fmt.Appendf(nil, `{"order": %d, "card": %q}`, order, card)
}

// consume stands for an order system that takes a moment over each job, and fails some.
func consume(ctx context.Context, client *api.Client, t *tally, logger *slog.Logger) error {
	return client.Consume(ctx, queueName, func(_ context.Context, job *queue.Job) ([]byte, error) {
		t.release(time.Now(), job)
		time.Sleep(20*time.Millisecond + rand.N(60*time.Millisecond))
		switch {
		case bytes.Contains(job.Body, []byte("expired")):
			return nil, errors.New("the card has expired")
		case job.Attempt == 1 && job.Seq%flakyEvery == 0:
			return nil, errors.New("the payment service timed out")
		}
		return []byte("placed"), nil
	}, workers.ConsumeOptions{Concurrency: 32, Logger: logger})
}
