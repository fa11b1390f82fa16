package queues

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/bench/internal/pace"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

// drainConcurrency is for taking jobs as fast as they come.
const drainConcurrency = 2000

// run shares the concurrency among as many consumers as it takes for each to fill one pull.
func run(ctx context.Context, client *workers.Client, concurrency int, h workers.Handler) error {
	group, ctx := errgroup.WithContext(ctx)
	for ; concurrency > 0; concurrency -= wire.MaxBatch {
		opts := workers.ConsumeOptions{Concurrency: min(concurrency, wire.MaxBatch)}
		group.Go(func() error { return client.Consume(ctx, queueName, h, opts) })
	}
	return group.Wait()
}

var epoch = time.Now()

// now reads the monotonic clock.
func now() time.Duration { return time.Since(epoch) }

// A start is one call of the handler. It holds no pointer, so that a million
// of them give the consumer's garbage collector nothing to do.
type start struct {
	at     time.Duration
	number int
	seq    uint64
	cost   int64
}

// consume runs a handler that only takes notes until the jobs numbered from 0
// have all been settled, and returns its starts in order of time. It is an
// error unless each job came once and unaltered.
func consume(ctx context.Context, client *workers.Client, jobs, concurrency int) ([]start, error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	starts := make([]start, jobs)
	var count atomic.Int64
	go stopWhenStuck(ctx, stop, &count)
	err := run(ctx, client, concurrency, func(_ context.Context, job *queue.Job) ([]byte, error) {
		at := now()
		n := int(count.Add(1))
		if n <= jobs {
			starts[n-1] = start{at: at, number: numberOf(job.Body), seq: job.Seq, cost: job.Cost}
		}
		if n == jobs {
			stop()
		}
		return nil, nil
	})
	if err != nil {
		return nil, err
	}
	if got := int(count.Load()); got != jobs {
		return nil, fmt.Errorf("%d jobs arrived, want %d", got, jobs)
	}
	slices.SortStableFunc(starts, func(a, b start) int { return cmp.Compare(a.at, b.at) })
	return starts, eachOnce(starts)
}

func stopWhenStuck(ctx context.Context, stop func(), count *atomic.Int64) {
	defer stop()
	for before := int64(-1); count.Load() != before; {
		before = count.Load()
		select {
		case <-time.After(sluicetest.Patience):
		case <-ctx.Done():
			return
		}
	}
}

func eachOnce(starts []start) error {
	seen := make([]bool, len(starts))
	for _, s := range starts {
		if s.number < 0 || s.number >= len(seen) {
			return fmt.Errorf("the job with seq %d has a body that was never sent", s.seq)
		}
		if seen[s.number] {
			return fmt.Errorf("job %d arrived twice", s.number)
		}
		seen[s.number] = true
	}
	return nil
}

// requireDone fails unless the node has seen that many jobs done since it started.
func requireDone(b *testing.B, node *sluicetest.Node, jobs int) {
	b.Helper()
	if done := int(sample(b, node, "sluice_jobs_ended_total", `state="done"`)); done != jobs {
		b.Fatalf("%d jobs are done, want %d", done, jobs)
	}
}

// judge holds starts against a rate with a burst of 1, each counting as its units.
func judge(starts []start, perSecond int, units func(start) int64) pace.Verdict {
	arrivals := make([]pace.Arrival, len(starts))
	for i, s := range starts {
		arrivals[i] = pace.Arrival{At: s.at, Units: units(s)}
	}
	return pace.Pace{PerSecond: float64(perSecond), Burst: 1}.Judge(arrivals)
}

func byJob(start) int64    { return 1 }
func byCost(s start) int64 { return s.cost }
