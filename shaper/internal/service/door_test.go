package service

import (
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/cluster"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

// fullQueue returns a queue that is full, behind a limit that lets in one job of a key at a time.
func fullQueue(t testing.TB) (*Service, *Queue) {
	t.Helper()
	opts := cluster.Options{Alone: true}
	opts.Logger = slog.New(slog.DiscardHandler)
	node, err := cluster.Join(natstest.Start(t).Connect(), opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(node.Close)
	one := algorithms.Rate{N: 1, Period: time.Hour}
	s, q := New(), &Queue{Name: "q", Config: queue.DefaultConfig(), Limits: []string{"door"}}
	q.Config.Rate, q.Config.Capacity = one, 1
	if q.Queue, err = node.Add(q.Name, q.Config); err != nil {
		t.Fatal(err)
	}
	door := limiter.Config{Config: algorithms.Config{Algorithm: algorithms.SlidingLog, Rate: one}}
	if s.Limits, err = limiter.New(map[string]limiter.Config{"door": door}, limiter.Options{}); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Limits.Close() })
	for deadline := time.Now().Add(time.Minute); q.Ready() != nil && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	if err := s.Submit(t.Context(), q, queue.Submission{Key: "first"})[0].Err; err != nil {
		t.Fatal(err)
	}
	return s, q
}

// refuseBatch submits jobs of one key, whose idempotency keys are among so many.
func refuseBatch(t testing.TB, s *Service, q *Queue, size, names int) {
	subs := make([]queue.Submission, size)
	for i := range subs {
		subs[i].Deferrable = new(false)
		if names > 0 {
			subs[i].IdempotencyKey = fmt.Sprint(i % names)
		}
	}
	for i, admission := range s.Submit(t.Context(), q, subs...) {
		if !errors.Is(admission.Err, queue.ErrQueueFull) {
			t.Fatalf("job %d got %v", i, admission.Err)
		}
	}
}

// The work is measured in bytes allocated, which a busy machine does not change.
func TestABatchAtTheDoorOfAFullQueueTakesLinearWork(t *testing.T) {
	s, q := fullQueue(t)
	for _, names := range []int{0, 1, 1000} {
		allocated := func(size int) uint64 {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			refuseBatch(t, s, q, size, names)
			runtime.ReadMemStats(&after)
			return after.TotalAlloc - before.TotalAlloc
		}
		if small, large := allocated(250), allocated(1000); large > 6*small {
			t.Errorf("with %d idempotency keys, 250 jobs took %d bytes and 1,000 took %d", names, small, large)
		}
	}
}

func BenchmarkFullDoor(b *testing.B) {
	s, q := fullQueue(b)
	for _, size := range []int{250, 1000} {
		b.Run(fmt.Sprint("jobs=", size), func(b *testing.B) {
			for b.Loop() {
				refuseBatch(b, s, q, size, size)
			}
		})
	}
}
