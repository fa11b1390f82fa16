package durable

import (
	"context"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/sched"
)

// Repeats reports, for each submission, whether its idempotency key has made a
// job before, so that [Queue.Submit] would add none. It reads only Key and
// IdempotencyKey, and changes nothing.
func (q *Queue) Repeats(ctx context.Context, subs []queue.Submission) ([]bool, error) {
	repeats := make([]bool, len(subs))
	for start := 0; start < len(subs); start += perLock {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		probes := make([]sched.Probe, min(perLock, len(subs)-start))
		for i := range probes {
			probes[i] = sched.ProbeOf(&subs[start+i])
		}
		_, err := q.withTerm(func(t *term) error {
			t.advance()
			for i, probe := range probes {
				repeats[start+i] = t.sched.Knows(probe)
			}
			t.step()
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return repeats, nil
}
