package durable

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

func TestALapseAfterACrashIsNotWhatMakesAJobDead(t *testing.T) {
	t.Parallel()
	cfg := paced("10/s")
	cfg.Retry.Attempts = 1
	for name, c := range map[string]struct {
		stop func(*rig)
		want queue.State
	}{
		"close":                           {func(r *rig) { r.q.Close() }, queue.Dead},
		"crash with the hand-over stored": {func(r *rig) { time.Sleep(time.Second); r.crash() }, queue.Queued},
		"crash with only the plan stored": {(*rig).crash, queue.Queued},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, cfg, func(t *testing.T, r *rig) {
				r.submit(body(""))
				r.stream.set(faults{appendTakes: 20 * time.Millisecond})
				j := r.next(0)
				c.stop(r)
				r.stream.set(faults{})
				r.open()
				equal(t, "state", r.job(j.ID).State, queue.Active)
				time.Sleep(cfg.Lease + time.Second)
				equal(t, "state", r.job(j.ID).State, c.want)
			})
		})
	}
}

func TestALeaseIsGoodThoughOnlyItsPlanWasStored(t *testing.T) {
	t.Parallel()
	simulate(t, paced("1/5s"), func(t *testing.T, r *rig) {
		r.fill(2, body(""))
		r.stream.set(faults{appendTakes: 20 * time.Millisecond})
		j, left := r.next(0), time.Now()
		r.crash()
		r.open()
		r.settle(queue.OutcomeDone, j)
		r.next(time.Minute)
		between(t, "the gap", time.Since(left), 5*time.Second, 5300*time.Millisecond)
	})
}

func TestCloseStoresWhatIsUnderWay(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.stream.set(faults{appendTakes: time.Second})
		answer := make(chan error)
		go func() { answer <- r.offer(body("")).Err }()
		synctest.Wait()
		r.q.Close()
		r.must(<-answer)
		r.stream.set(faults{})
		r.open()
		equal(t, "counts", r.q.Status().Counts, queue.Counts{Queued: 1})
	})
}

func TestADeposedOwnerAcceptsAndReleasesNothing(t *testing.T) {
	t.Parallel()
	for name, request := range map[string]func(driver) error{
		"submit": func(d driver) error { return d.offer(body("")).Err },
		"pull":   func(d driver) error { _, err := d.q.Pull(d.t.Context(), Pull{Max: 1, Wait: time.Minute}); return err },
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
				r.fill(3, body(""))
				first := r.driver
				r.open()
				refused(t, request(first), queue.ErrUnavailable, "taken the queue over")
				time.Sleep(time.Minute)
				refused(t, first.q.Ready(), queue.ErrUnavailable, "has stopped")
				r.drain(3, queue.OutcomeDone)
				r.none(time.Minute)
			})
		})
	}
}

// The stream in memory keeps no mark, so it does not know what it has lost.
func TestAStreamThatLostItsTailIsReadAgain(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.fill(3, body(""))
		earlier := r.stream.snapshot()
		r.submit(body("gone with the power"))
		r.stream.mu.Lock()
		r.stream.frames, r.stream.last = earlier.frames, earlier.last
		r.stream.mu.Unlock()
		refused(t, r.offer(body("")).Err, queue.ErrUnavailable, "not as this owner left it")
		time.Sleep(time.Second)
		r.submit(body(""))
		equal(t, "counts", r.q.Status().Counts, queue.Counts{Queued: 4})
	})
}

func TestAnUnreadableFrameStopsTheQueue(t *testing.T) {
	t.Parallel()
	pull := func(r *rig) {
		_, err := r.q.Pull(r.t.Context(), Pull{Max: 1, Wait: time.Minute})
		refused(r.t, err, queue.ErrUnavailable, "cannot be read")
	}
	list := func(r *rig) {
		_, _, err := r.q.Jobs(r.t.Context(), Page{})
		refused(r.t, err, queue.ErrUnavailable, "cannot be read")
	}
	clean := func(r *rig) {
		r.fill(2, queue.Submission{Payload: queue.Payload{Body: make([]byte, 500*units.KiB)}, TTL: time.Second})
	}
	for saying, harm := range map[string]func(*memStream, uint64){"checksum": (*memStream).damage, "missing": (*memStream).lose} {
		for name, meet := range map[string]func(*rig){
			"at the start": func(r *rig) { r.q.Close(); r.begin() }, "by a pull": pull, "by a listing": list, "by the cleaner": clean,
		} {
			t.Run(saying+" "+name, func(t *testing.T) {
				simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
					r.submit(body("precious"))
					r.submit(body("behind it"))
					r.restart()
					seq := r.stream.holding("precious")
					harm(r.stream, seq)
					meet(r)
					time.Sleep(5 * time.Second)
					refused(t, r.q.Ready(), queue.ErrUnavailable, fmt.Sprintf("has stopped: frame %d cannot be read", seq))
					refused(t, r.offer(body("")).Err, queue.ErrUnavailable, saying)
					before := r.stream.seen()
					time.Sleep(time.Hour)
					equal(t, "traffic", r.stream.seen(), before)
					equal(t, "purges", before.purges, 0)
				})
			})
		}
	}
}

func TestALogWithoutItsFirstOrLastFrameIsRefused(t *testing.T) {
	t.Parallel()
	for _, seq := range []uint64{1, 3} {
		simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
			r.submit(body(""))
			r.q.Close()
			r.stream.lose(seq)
			r.begin()
			time.Sleep(time.Second)
			refused(t, r.q.Ready(), queue.ErrUnavailable, fmt.Sprintf("has stopped: frame %d cannot be read", seq))
		})
	}
}

func TestAPurgeThatLandsDuringRecoveryIsNoDamage(t *testing.T) {
	t.Parallel()
	simulate(t, paced("1000/s"), func(t *testing.T, r *rig) {
		r.stream.set(faults{failPurges: true})
		r.submit(queue.Submission{Delay: time.Hour})
		r.fill(100, body(strings.Repeat("x", 10*units.KiB)))
		r.drain(100, queue.OutcomeDone)
		time.Sleep(2 * time.Second)
		r.q.mu.Lock()
		floor := r.q.term.sched.Floor()
		r.q.mu.Unlock()
		r.crash()
		r.stream.set(faults{purgeInReplay: floor})
		r.begin()
		time.Sleep(time.Second)
		r.must(r.q.Ready())
		equal(t, "counts", r.q.Status().Counts, queue.Counts{Scheduled: 1})
	})
}

func TestABodyLimitThatNATSCannotCarryIsRefused(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.q.Close()
		r.cfg.MaxBody = units.MiB
		before := r.stream.seen()
		r.begin()
		time.Sleep(time.Minute)
		refused(t, r.q.Ready(), queue.ErrUnavailable, "max_body is 1MiB")
		equal(t, "traffic", r.stream.seen(), before)
	})
}
