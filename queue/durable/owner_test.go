package durable

import (
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

func TestConfirmingEndsNeitherARestNorAPause(t *testing.T) {
	t.Parallel()
	simulate(t, paced("100/s"), func(t *testing.T, r *rig) {
		r.fill(2, body(""))
		s := answer429(time.Hour)
		s.Lease = r.next(sec).Lease
		r.must(r.report(s))
		r.must(r.q.Confirm(t.Context()))
		r.none(59 * time.Minute)
		r.next(2 * time.Minute)

		r.setPaused(true)
		r.must(r.q.Confirm(t.Context()))
		r.restart()
		r.none(time.Minute)
	})
}

func TestAnIdleOwnerLearnsByConfirmingThatItIsDeposed(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		first := r.q
		r.open()
		r.must(first.Ready())
		refused(t, first.Confirm(t.Context()), queue.ErrUnavailable, "taken the queue over")
		r.must(r.q.Confirm(t.Context()))
	})
}
