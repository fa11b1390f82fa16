package durable

import (
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

func TestAPauseOutlivesItsOwner(t *testing.T) {
	t.Parallel()
	for name, target := range map[string]queue.Target{"the queue": {}, "a key": {Key: new("")}} {
		t.Run(name, func(t *testing.T) {
			eitherStop(t, paced("100/s"), func(t *testing.T, r *rig, stop func()) {
				r.fill(100, body(""))
				r.drain(50, queue.OutcomeDone)
				r.must(r.q.SetPaused(t.Context(), target, true))
				r.none(0)
				stop()
				r.open()
				r.none(time.Hour)
				equal(t, "counts", r.q.Status().Counts, queue.Counts{Queued: 50})

				time.AfterFunc(time.Minute, func() { _ = r.q.SetPaused(t.Context(), target, false) })
				equal(t, "the job for a pull that was waiting", string(r.next(time.Minute+time.Millisecond).Body), "<50>")
			})
		})
	}
}

func TestAnOverrideWinsUntilItIsCleared(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		cfg    queue.Config
		target queue.Target
	}{"the queue": {paced("1/s"), queue.Target{}}, "a key": {pacedPerKey("1/s"), queue.Target{Key: new("")}}} {
		t.Run(name, func(t *testing.T) {
			eitherStop(t, c.cfg, func(t *testing.T, r *rig, stop func()) {
				r.fill(500, body(""))
				refused(t, r.q.Override(t.Context(), c.target, queue.Override{Burst: -1}, false), queue.ErrInvalid, "burst")
				r.must(r.q.Override(t.Context(), c.target, queue.Override{Rate: rate("20/s")}, false))
				stop()
				r.open()
				r.consume(5*time.Second, 1, 1, succeed).reaches(t, 20, 5*time.Second)
				r.must(r.q.Override(t.Context(), c.target, queue.Override{}, true))
				got := r.consume(5*time.Second, 1, 1, succeed)
				got.keepsPace(t, 1, 1)
				got.reaches(t, 1, 4*time.Second)
			})
		})
	}
}

func TestPurgeAndReplayKeepToTheirScope(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10000/s"), func(t *testing.T, r *rig) {
		r.fill(1_500, queue.Submission{Key: "failing"})
		dead := r.drain(1_500, queue.OutcomeFail)
		r.submit(queue.Submission{Key: "a"})
		active := r.next(time.Second)
		time.Sleep(time.Second) // so that nothing is planned for this consumer
		r.fill(1_200, queue.Submission{Key: "a"})
		r.fill(700, queue.Submission{Key: "b", Delay: time.Hour})
		ids := []string{"nonsense", active.ID, dead[0].ID}
		for _, j := range dead[:600] {
			ids = append(ids, j.ID)
		}
		purge := func(s queue.Scope) (int, error) { return r.q.Purge(t.Context(), s) }
		replay := func(s queue.Scope) (int, error) { return r.q.Replay(t.Context(), s) }
		for _, step := range []struct {
			name  string
			act   func(queue.Scope) (int, error)
			scope queue.Scope
			want  int
		}{
			{"purge no ids", purge, queue.Scope{IDs: []string{}}, 0},
			{"replay a key with no dead jobs", replay, queue.Scope{Key: new("a")}, 0},
			{"replay ids", replay, queue.Scope{IDs: ids}, 600},
			{"purge a key", purge, queue.Scope{Key: new("a")}, 1_200},
			{"purge a state", purge, queue.Scope{State: queue.Scheduled}, 700},
			{"purge all", purge, queue.Scope{}, 1_500},
		} {
			n, err := step.act(step.scope)
			r.must(err)
			equal(t, step.name, n, step.want)
			r.crash()
			r.open()
		}
		equal(t, "counts", r.q.Status().Counts, queue.Counts{Active: 1})

		_, err := purge(queue.Scope{State: queue.Active})
		refused(t, err, queue.ErrInvalid, "active")
		_, err = replay(queue.Scope{State: queue.Done})
		refused(t, err, queue.ErrInvalid, "done")
	})
}

func TestAPurgeSparesJobsThatArriveMeanwhile(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.fill(2_000, body(""))
		r.stream.set(faults{appendTakes: 20 * time.Millisecond})
		time.AfterFunc(time.Millisecond, func() { r.offer(body("late")) })
		n, err := r.q.Purge(t.Context(), queue.Scope{})
		r.must(err)
		equal(t, "purged", n, 2_000)
		equal(t, "body", string(r.next(0).Body), "late")
	})
}
