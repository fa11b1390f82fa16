package durable

import (
	"cmp"
	"context"

	"github.com/sluice/sluice/queue"
)

// SetPaused stops or resumes the outflow of the queue or of a key. Jobs are
// still accepted meanwhile, and leases can still be settled.
func (q *Queue) SetPaused(ctx context.Context, target queue.Target, paused bool) error {
	if err := target.Validate(); err != nil {
		return err
	}
	return q.do(ctx, func(t *term) error { return t.sched.SetPaused(target, paused) })
}

// Override adds the set fields of o to the override of the queue or of a key.
// With reset, it first clears what was set before.
func (q *Queue) Override(ctx context.Context, target queue.Target, o queue.Override, reset bool) error {
	if err := cmp.Or(target.Validate(), o.Validate()); err != nil {
		return err
	}
	return q.do(ctx, func(t *term) error { return t.sched.SetOverride(target, o, reset) })
}

// Purge cancels the jobs in scope that are queued, parked, scheduled or dead,
// and returns how many. Jobs that arrive meanwhile are spared.
func (q *Queue) Purge(ctx context.Context, scope queue.Scope) (int, error) {
	if scope.State == queue.Active || scope.State.Ended() && scope.State != queue.Dead {
		return 0, queue.ErrInvalid.Withf("only queued, parked, scheduled and dead jobs can be purged, not %s ones", scope.State)
	}
	return q.sweep(ctx, &scope, func(t *term, seq uint64) bool {
		_, cancelled, _ := t.sched.Cancel(seq) // a job that cannot be cancelled is not counted
		return cancelled
	})
}

// Replay gives the dead jobs in scope their attempts afresh, and returns how
// many. They leave at the queue's pace, like any other.
func (q *Queue) Replay(ctx context.Context, scope queue.Scope) (int, error) {
	if scope.State != 0 && scope.State != queue.Dead {
		return 0, queue.ErrInvalid.Withf("only dead jobs can be replayed, not %s ones", scope.State)
	}
	scope.State = queue.Dead
	return q.sweep(ctx, &scope, func(t *term, seq uint64) bool { return t.sched.Replay(seq) })
}

// sweep acts on the jobs in scope a few hundred at a time, so that the outflow
// goes on. It counts those for which act reports true and the change is stored.
func (q *Queue) sweep(ctx context.Context, scope *queue.Scope, act func(*term, uint64) bool) (total int, err error) {
	var after, newest uint64
	ids := scope.IDs
	for more := true; more; {
		acted := 0
		err := q.do(ctx, func(t *term) error {
			newest = cmp.Or(newest, t.sched.LastSeq())
			var seqs []uint64
			if scope.IDs == nil {
				seqs, after = t.sched.Scan(after, scope, 4*perLock)
				more = after != 0 && after < newest
			} else {
				for ; len(ids) > 0 && len(seqs) < 4*perLock; ids = ids[1:] {
					seqs = append(seqs, t.seal.seqOf(ids[0]))
				}
				more = len(ids) > 0
			}
			for _, seq := range seqs {
				if seq <= newest && t.sched.Matches(seq, scope) && act(t, seq) {
					acted++
				}
			}
			return nil
		})
		if err != nil {
			return total, err
		}
		if total += acted; more && ctx.Err() != nil {
			return total, ctx.Err()
		}
	}
	return total, nil
}
