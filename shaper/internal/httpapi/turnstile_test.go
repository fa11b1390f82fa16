package httpapi

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func TestOccasionalRefusalsNeverWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := newTurnstile()
		for i := range 1000 {
			began := time.Now()
			if gate.pass(t.Context(), wire.MaxBatch); time.Since(began) > 0 {
				t.Fatalf("refusal %d waited %v", i, time.Since(began))
			}
			time.Sleep(lull)
		}
	})
}

func TestAFloodIsHeldToWhatTheNodeCanTake(t *testing.T) {
	for _, c := range []struct {
		name string
		jobs int
		cost time.Duration // in processor time, of a request
	}{
		{"a slow node", 1, 100 * time.Microsecond},
		{"a fast node", 1, 10 * time.Microsecond},
		{"batches", 100, 300 * time.Microsecond},
	} {
		t.Run(c.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				// Each refusal brings one more request, and a yield ends when those have been served.
				gate, longest := newTurnstile(), time.Duration(0)
				var sent, served atomic.Int64
				gate.yield = func() {
					n := sent.Load()
					work := time.Duration(n-served.Swap(n)) * c.cost
					longest = max(longest, work)
					time.Sleep(work - napTime)
				}
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
				defer cancel()
				var callers sync.WaitGroup
				for range 640 {
					callers.Go(func() {
						for gate.pass(ctx, c.jobs); ctx.Err() == nil; gate.pass(ctx, c.jobs) {
							sent.Add(1)
						}
					})
				}
				callers.Wait()
				if longest > 2*napTime {
					t.Errorf("other work waited %v behind the flood", longest)
				}
				if busy := time.Duration(sent.Load()) * c.cost; busy < time.Second {
					t.Errorf("the node spent only %v of 2s on refusing", busy)
				}
			})
		})
	}
}

func TestLateTimersAreNotTakenForLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, naps := newTurnstile(), time.Duration(0)
		gate.nap = func() {
			naps++
			time.Sleep((1 + naps%4) * napTime)
		}
		for range 50_000 {
			gate.pass(t.Context(), 1)
		}
		if gate.group != largestGroup {
			t.Errorf("refusals leave in groups of %d", gate.group)
		}
	})
}

func TestNoRefusalIsHeldForLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const late = 20 * time.Millisecond
		gate, began := newTurnstile(), time.Now()
		gate.yield = func() { time.Sleep(late - napTime) }
		var callers sync.WaitGroup
		for range 5000 {
			callers.Go(func() { gate.pass(t.Context(), 1) })
		}
		callers.Wait()
		if took := time.Since(began); took < longestHold || took > longestHold+late {
			t.Errorf("the last of them passed after %v", took)
		}
	})
}

func TestOnlyABatchRefusedWholeIsHeld(t *testing.T) {
	of := func(errs ...error) (results []wire.Admission) {
		for _, err := range errs {
			results = append(results, wire.Admission{Refused: wire.Refuse(err)})
		}
		return results
	}
	for name, c := range map[string]struct {
		results []wire.Admission
		held    bool
	}{
		"empty":        {of(), false},
		"all over":     {of(queue.ErrQueueFull, queue.ErrRateLimited), true},
		"one accepted": {of(queue.ErrQueueFull, nil), false},
		"invalid":      {of(queue.ErrInvalid), false},
	} {
		if held := allOverLimit(c.results); held != c.held {
			t.Errorf("%s: held is %v", name, held)
		}
	}
}
