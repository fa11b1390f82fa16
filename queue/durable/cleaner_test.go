package durable

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

var bulky = body(strings.Repeat("x", 10*units.KiB))

func (r *rig) logIsUnder(limit int) {
	r.t.Helper()
	if size := r.stream.size(); size > limit {
		r.t.Fatalf("the log takes %d bytes, want at most %d", size, limit)
	}
}

func TestTheLogIsGivenBackAfterADrain(t *testing.T) {
	t.Parallel()
	eitherStop(t, paced("1000/s"), func(t *testing.T, r *rig, stop func()) {
		r.fill(2_000, bulky)
		r.drain(2_000, queue.OutcomeDone)
		stop()
		r.open()
		time.Sleep(r.cfg.Keep.Finished + time.Minute)
		r.logIsUnder(quietSlack)

		traffic, looks := r.stream.seen(), r.looks.Load()
		time.Sleep(units.Day)
		equal(t, "traffic", r.stream.seen(), traffic)
		equal(t, "times the cleaner woke", r.looks.Load(), looks)
	})
}

func TestWhatLivesLongDoesNotPinTheLog(t *testing.T) {
	t.Parallel()
	const month = 30 * units.Day
	simulate(t, paced("1000/s"), func(t *testing.T, r *rig) {
		patient := body("patient")
		patient.Delay, patient.IdempotencyKey = month, "once"
		delayed := r.submit(patient)
		r.submit(body("doomed"))
		dead := r.next(0)
		r.must(r.report(queue.Settlement{Lease: dead.Lease, Outcome: queue.OutcomeFail, Error: "no such user", Result: []byte("404")}))
		r.must(r.q.SetPaused(t.Context(), queue.Target{Key: new("held")}, true))
		r.submit(queue.Submission{Key: "held"})

		for range 6 {
			r.fill(1_000, bulky)
			r.drain(1_000, queue.OutcomeDone)
			r.logIsUnder(2*10*units.MiB + busySlack)
		}
		time.Sleep(r.cfg.Keep.Finished + time.Minute)
		r.logIsUnder(quietSlack + units.KiB)

		r.crash()
		r.open()
		equal(t, "the duplicate", r.submit(patient).ID, delayed.ID)
		dead = r.job(dead.ID)
		equal(t, "the dead job", fmt.Sprintf("%s, %s, %s", dead.Body, dead.LastError, dead.Result), "doomed, no such user, 404")
		equal(t, "body", string(r.next(month).Body), "patient")
		about(t, "the delay", time.Since(delayed.CreatedAt), month)
	})
}

func TestBodiesAreRightWhileTheCleanerMovesThem(t *testing.T) {
	t.Parallel()
	cfg := paced("200/s")
	cfg.Lease = time.Second
	simulate(t, cfg, func(t *testing.T, r *rig) {
		want := make(map[string]string)
		for i := range 1_000 {
			text := fmt.Sprint("body ", i)
			want[r.submit(body(text)).ID] = text
			r.submit(queue.Submission{Payload: bulky.Payload, TTL: time.Millisecond})
		}
		time.Sleep(time.Millisecond)
		for range 8 {
			r.crash()
			r.open()
			r.stream.set(faults{appendTakes: 7 * time.Millisecond, readTakes: 3 * time.Millisecond})
			listed := make(chan error, 1)
			time.AfterFunc(cleanEvery, func() {
				jobs, _, err := r.q.Jobs(t.Context(), Page{State: queue.Queued, Limit: 1_000})
				for _, j := range jobs {
					if string(j.Body) != want[j.ID] {
						t.Errorf("job %d is listed with the body %q", j.Seq, j.Body)
					}
				}
				listed <- err
			})
			for _, j := range r.consume(1500*time.Millisecond, 2, 5, succeed) {
				equal(t, "body", string(j.Body), want[j.ID])
			}
			r.must(<-listed)
		}
		equal(t, "counts", r.q.Status().Counts, queue.Counts{})
		r.logIsUnder(units.MiB)
	})
}

func TestCleaningGoesOnAfterPurgesFail(t *testing.T) {
	t.Parallel()
	simulate(t, paced("1000/s"), func(t *testing.T, r *rig) {
		r.stream.set(faults{failPurges: true})
		r.fill(200, bulky)
		r.drain(200, queue.OutcomeDone)
		time.Sleep(2 * time.Second)
		before := r.stream.seen()
		time.Sleep(time.Minute)
		equal(t, "appends to a log that cannot be purged", r.stream.seen().appends, before.appends)
		r.stream.set(faults{})
		time.Sleep(time.Minute)
		r.logIsUnder(2 * quietSlack)
	})
}

func TestAFullDiskWakesTheCleaner(t *testing.T) {
	t.Parallel()
	simulate(t, paced("1000/s"), func(t *testing.T, r *rig) {
		r.fill(1_000, bulky)
		r.drain(400, queue.OutcomeDone)
		time.Sleep(time.Minute)
		equal(t, "purges while more than half is live", r.stream.seen().purges, 0)
		r.diskFull.Store(true)
		refused(t, r.offer(bulky).Err, queue.ErrUnavailable, "nearly full")
		time.Sleep(time.Second)
		r.logIsUnder(8 * units.MiB)
	})
}
