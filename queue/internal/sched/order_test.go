package sched

import (
	"slices"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

var (
	canWait    = queue.Submission{Deferrable: new(true)}
	cannotWait = queue.Submission{Deferrable: new(false)}
)

func withPriority(sub queue.Submission, p queue.Priority) queue.Submission {
	sub.Priority = p
	return sub
}

func bucketOf(capacity int, ordered bool) queue.Config {
	cfg := config(100)
	if cfg.Capacity = capacity; ordered {
		cfg.PerKey = &queue.PerKey{KeyLimits: queue.KeyLimits{Capacity: capacity}, Ordered: true}
	}
	return cfg
}

func (r *rig) expectOrder(want ...uint64) {
	r.t.Helper()
	var got []uint64
	for range want {
		got = append(got, r.finish().Seq)
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("the jobs left in the order %v, not %v", got, want)
	}
}

// Positions leave out the turns kept for parked work, so a key with parked jobs
// is followed for no more releases than can pass before such a turn.
func TestPositionIsTheOrderOfLeaving(t *testing.T) {
	seeds(t, 400, func(t *testing.T, d dice) {
		cfg := bucketOf(oneOf(d, 2, 5, 8, 100), d.oneIn(3))
		r := newRig(t, cfg)
		var held []Release
		for range 40 {
			sub := withPriority(oneOf(d, canWait, canWait, cannotWait), oneOf(d, queue.Low, queue.Normal, queue.Normal, queue.Normal, queue.High))
			switch counts := r.s.Status(true).Counts; {
			case d.oneIn(3) && len(held) > 0:
				r.settle(held[0], queue.Settlement{Outcome: oneOf(d, queue.OutcomeDone, queue.OutcomeRelease)})
				held = held[1:]
			case d.oneIn(3) && counts.Queued+counts.Parked > 0 && (cfg.PerKey == nil || len(held) == 0):
				held = append(held, r.pull())
			default:
				_, _ = r.offer(sub) // a full bucket is part of the test
			}
		}
		for _, job := range held {
			r.settle(job, queue.Settlement{Outcome: queue.OutcomeRelease})
		}
		r.s.Close()
		r.flush()
		r.restart()
		r.plan(d.IntN(3))

		counts := r.s.Status(true).Counts
		line := make([]uint64, counts.Queued+counts.Parked)
		for seq := range r.s.LastSeq() {
			if v := r.view(seq + 1); !v.State.Ended() {
				if v.Position >= len(line) || line[v.Position] != 0 {
					t.Fatalf("job %d has position %d in the line %v", v.Seq, v.Position, line)
				}
				line[v.Position] = v.Seq
			}
		}
		if counts.Parked > 0 {
			line = line[:min(len(line), 9)]
		}
		r.expectOrder(line...)
	})
}

// The four rules of parking, under a steady stream of jobs that cannot wait.
func TestParkingRules(t *testing.T) {
	seeds(t, 30, func(t *testing.T, d dice) {
		capacity := oneOf(d, 1, 2, 10, 25)
		r := newRig(t, bucketOf(capacity, d.oneIn(3)))
		newest := r.submit(capacity+100, canWait)
		pressure, priority := oneOf(d, 0, 1, 3), oneOf(d, queue.Normal, queue.High)
		var last uint64
		for i, passed := 0, 0; last < newest; i++ {
			job := r.finish()
			before := r.s.Status(true).Counts.Queued
			r.wait(0)
			if queued := r.s.Status(true).Counts.Queued; queued > before && queued > capacity/2 {
				t.Fatalf("the bucket of %d was refilled to %d", capacity, queued)
			}
			if want := time.Duration(i) * 10 * ms; r.elapsed() > want {
				t.Fatalf("the outflow idled: release %d came at %v", i, r.elapsed())
			}
			if passed++; job.Seq <= newest {
				if job.Seq != last+1 {
					t.Fatalf("job %d left after job %d", job.Seq, last)
				}
				last, passed = job.Seq, 0
			}
			if passed >= 10 && r.s.Status(true).Counts.Parked > 0 {
				t.Fatalf("%d releases in a row passed the parked jobs", passed)
			}
			for range pressure {
				_, _ = r.offer(withPriority(cannotWait, priority)) // refused while the bucket is full
			}
		}
	})
}

func TestNewDeferrableJobStaysBehindTheParked(t *testing.T) {
	r := newRig(t, bucketOf(4, false))
	r.submit(5, canWait)
	r.finish()
	if v := r.view(r.submit(1, canWait)); v.State != queue.Parked || v.Position != 4 {
		t.Fatalf("with room in the bucket the job is %v at position %d", v.State, v.Position)
	}
	r.expectOrder(2, 3, 4, 5, 6)
}

func TestJobThatCannotWaitIsNotPutBehindThePark(t *testing.T) {
	r := newRig(t, bucketOf(6, false))
	r.submit(100, canWait)
	r.expectOrder(1, 2, 3, 4)
	r.wait(0)
	urgent := r.submit(1, cannotWait)
	if position := r.view(urgent).Position; position != 3 {
		t.Fatalf("its position is %d", position)
	}
	r.expectOrder(5, 6, 7, urgent, 8)
}

func TestParkedRetryKeepsItsPosition(t *testing.T) {
	r := newRig(t, bucketOf(2, false))
	retried := r.submit(1, canWait)
	job := r.pull()
	second, third := r.submit(1, canWait), r.submit(1, cannotWait)
	r.settle(job, queue.Settlement{Outcome: queue.OutcomeRelease})
	for want, seq := range []uint64{retried, second, third} {
		if got := r.view(seq).Position; got != want {
			t.Errorf("job %d has position %d, not %d", seq, got, want)
		}
	}
	r.expectOrder(retried, second, third)
}

func TestParkOfAnOrderedKeyDoesNotStarve(t *testing.T) {
	r := newRig(t, bucketOf(20, true))
	r.submit(20, withPriority(cannotWait, queue.High))
	parked := r.submit(1, canWait)
	r.expectOrder(1, 2, 3, 4, 5, 6, 7, 8, 9, parked, 10)
}

func TestRetryHoldsAnOrderedKey(t *testing.T) {
	for _, after := range []time.Duration{0, time.Minute} {
		r := newRig(t, bucketOf(10, true))
		retried := r.submit(1, queue.Submission{})
		r.settle(r.pull(), queue.Settlement{Outcome: queue.OutcomeRelease, After: after})
		high := r.submit(1, queue.Submission{Priority: queue.High})
		if position := r.view(high).Position; position != 1 {
			t.Errorf("behind a retry that is due in %v, the position is %d", after, position)
		}
		r.expectOrder(retried, high)
	}
}

func TestHighPriorityPassesPlannedJobs(t *testing.T) {
	r := newRig(t, config(100))
	r.submit(10, queue.Submission{Priority: queue.Low})
	r.plan(3)
	high := r.submit(1, queue.Submission{Priority: queue.High})
	r.expectOrder(high, 1, 2, 3, 4)
}

func TestVoidPlanDoesNotComeBackAheadOfItsOvertaker(t *testing.T) {
	r := newRig(t, config(100))
	low := r.submit(2, queue.Submission{Priority: queue.Low}) - 1
	r.plan(1)
	r.flush()
	r.wait(150 * ms)
	high := r.submit(1, queue.Submission{Priority: queue.High})
	r.wait(60 * ms) // past the deadline of the first plan only
	r.plan(2)
	r.expectOrder(high, low)
}

func TestNothingIsPlannedWithoutDemand(t *testing.T) {
	r := newRig(t, config(100))
	r.submit(5, queue.Submission{Key: "a"})
	r.plan(2)
	r.submit(1, queue.Submission{Key: "b"})
	r.plan(0)
	if made, _ := r.s.Plans(); made != 2 {
		t.Fatalf("%d plans were made, and a crash would leave them all leased", made)
	}
}

func TestVoidPlanExpiresAtOnce(t *testing.T) {
	r := newRig(t, config(100))
	seq := r.submit(1, queue.Submission{TTL: 100 * ms})
	r.plan(1)
	r.flush()
	if r.wait(time.Second); r.view(seq).State != queue.Expired {
		t.Fatalf("after its TTL the job is %v", r.view(seq).State)
	}
}
