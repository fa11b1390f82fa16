package durable

import (
	"context"

	"github.com/sluice/sluice/queue"
)

// Settle reports what became of leased jobs, and returns once that is stored,
// with a refusal or nil for each settlement. If the error is not nil, any of
// them may or may not have been made; it is safe to send them again.
func (q *Queue) Settle(ctx context.Context, settlements ...queue.Settlement) ([]error, error) {
	refusals := make([]error, len(settlements))
	var (
		i        int
		stored   point
		backedUp bool
	)
	some := func(t *term) error {
		t.advance()
		for end := min(len(settlements), i+perLock); i < end && t.log.Pending() < maxBacklog; i++ {
			refusals[i] = t.settle(&settlements[i])
		}
		stored, backedUp = t.commitPoint(), t.log.Pending() >= maxBacklog
		t.step()
		return nil
	}
	t, err := q.withTerm(some)
	for ; err == nil; err = t.command(func() error { return some(t) }) {
		if backedUp || i == len(settlements) {
			if err := stored.wait(ctx); err != nil {
				return nil, err
			}
		}
		if i == len(settlements) {
			return refusals, nil
		}
	}
	return nil, err
}

func (t *term) settle(st *queue.Settlement) error {
	if err := st.Validate(); err != nil {
		return err
	}
	seq, lease := t.seal.open(kindLease, st.Lease)
	if seq == 0 {
		return queue.ErrLeaseLost.Withf("%.40q is not a lease of this queue; a pulled job has one beside its id", st.Lease)
	}
	return t.sched.Settle(seq, lease, t.withinQuota(st))
}
