package queues

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

// producers is how many callers send full batches.
const producers = 4

// A load is the jobs numbered from 0, sent by callers that each wait for their answer.
type load struct {
	jobs, callers, batch int
}

// run returns the time until all calls are answered, and fails if any fails.
func (l load) run(b *testing.B, call func(ctx context.Context, first, count int) error) time.Duration {
	b.Helper()
	group, ctx := errgroup.WithContext(b.Context())
	var calls atomic.Int64
	next := func() int { return int(calls.Add(1)-1) * l.batch }
	began := now()
	for range l.callers {
		group.Go(func() error {
			for first := next(); first < l.jobs; first = next() {
				if err := call(ctx, first, min(l.batch, l.jobs-first)); err != nil {
					return fmt.Errorf("submitting from job %d: %w", first, err)
				}
			}
			return nil
		})
	}
	must(b, group.Wait())
	return now() - began
}

func noKey(int) string { return "" }

func submissions(first, count int, keyOf func(number int) string) []queue.Submission {
	batch := make([]queue.Submission, count)
	for i := range batch {
		batch[i].Body, batch[i].Key = bodyOf(first+i), keyOf(first+i)
	}
	return batch
}

func firstRefusal(admissions []queue.Admission) error {
	for i := range admissions {
		if err := admissions[i].Err; err != nil {
			return err
		}
	}
	return nil
}

// submit fails unless every job is accepted.
func submit(b *testing.B, client *workers.Client, l load, keyOf func(number int) string) time.Duration {
	b.Helper()
	return l.run(b, func(ctx context.Context, first, count int) error {
		batch := submissions(first, count, keyOf)
		if l.batch == 1 {
			_, err := client.Submit(ctx, queueName, batch[0])
			return err
		}
		admissions, _ := client.SubmitBatch(ctx, queueName, batch) // the error is in the admissions too
		return firstRefusal(admissions)
	})
}

// fill submits in full batches.
func fill(b *testing.B, client *workers.Client, jobs int, keyOf func(number int) string) {
	b.Helper()
	submit(b, client, load{jobs: jobs, callers: producers, batch: wire.MaxBatch}, keyOf)
}
