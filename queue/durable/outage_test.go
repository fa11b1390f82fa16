package durable

import (
	"context"
	"errors"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// requests returns one of each request that has to be stored, or may see what is not yet.
func requests(r *rig) map[string]func() error {
	ctx, q := r.t.Context(), r.q
	r.fill(2, body(""))
	r.drain(1, queue.OutcomeFail)
	leased, waiting := r.next(time.Second), r.fill(4, body(""))
	time.Sleep(time.Second)
	once := queue.Submission{IdempotencyKey: "once"}
	return map[string]func() error{
		"submit":    func() error { return r.offer(once).Err },
		"duplicate": func() error { return r.offer(once).Err },
		"pull":      func() error { _, err := q.Pull(ctx, Pull{Max: 1}); return err },
		"settle":    func() error { return r.report(queue.Settlement{Lease: leased.Lease, Outcome: queue.OutcomeDone}) },
		"await":     func() error { _, err := q.Await(ctx, leased.ID); return err },
		"cancel":    func() error { _, err := q.Cancel(ctx, waiting[2].ID); return err },
		"purge":     func() error { _, err := q.Purge(ctx, queue.Scope{IDs: []string{waiting[3].ID}}); return err },
		"replay":    func() error { _, err := q.Replay(ctx, queue.Scope{}); return err },
		"pause":     func() error { return q.SetPaused(ctx, queue.Target{Key: new("a")}, true) },
		"override":  func() error { return q.Override(ctx, queue.Target{Key: new("b")}, queue.Override{Weight: 2}, false) },
	}
}

func TestNoAnswerComesBeforeItsFrameIsStored(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		all := requests(r)
		r.stream.set(faults{stallAppends: true})
		began := time.Now()
		var running sync.WaitGroup
		for name, request := range all {
			running.Go(func() {
				if err := request(); err != nil || time.Since(began) != time.Second {
					t.Errorf("%s was answered after %v, with the error %v", name, time.Since(began), err)
				}
			})
		}
		time.Sleep(time.Second)
		r.stream.set(faults{})
		running.Wait()
	})
}

func TestAnOutageIsARefusalAndMendsItself(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]faults{
		"stalled": {stallAppends: true}, "failing": {failAppends: true}, "landing unacknowledged": {loseAcks: true},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
				all := requests(r)
				r.stream.set(fault)
				for _, within := range []time.Duration{patience, 0} {
					began := time.Now()
					var running sync.WaitGroup
					for name, request := range all {
						running.Go(func() {
							if err := request(); !errors.Is(err, queue.ErrUnavailable) || time.Since(began) > within {
								t.Errorf("%s was answered after %v, with the error %v", name, time.Since(began), err)
							}
						})
					}
					running.Wait()
					synctest.Wait()
				}
				refused(t, r.q.Ready(), queue.ErrUnavailable, "cannot store")
				equal(t, "bottleneck", r.q.Status().Bottleneck, queue.BottleneckUnavailable)

				time.Sleep(time.Minute)
				r.stream.set(faults{})
				time.Sleep(2 * retryPause)
				r.must(r.q.Ready())
				equal(t, "the refused submission, which landed, is a duplicate", r.submit(queue.Submission{IdempotencyKey: "once"}).Duplicate, true)
				counts := r.q.Status().Counts
				r.restart()
				equal(t, "counts", r.q.Status().Counts, counts)
			})
		})
	}
}

func TestAnAppendThatTimedOutAndLandedCountsOnce(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.stream.set(faults{loseAcks: true})
		time.AfterFunc(time.Second, func() { r.stream.set(faults{}) })
		r.submit(body(""))
		r.crash()
		r.open()
		equal(t, "counts", r.q.Status().Counts, queue.Counts{Queued: 1})
	})
}

func TestAQueueWaitsForItsStream(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.q.Close()
		r.stream.set(faults{failAppends: true})
		r.begin()
		refused(t, r.offer(body("")).Err, queue.ErrUnavailable, "starting")
		time.Sleep(time.Minute)
		refused(t, r.q.Ready(), queue.ErrUnavailable, "on fire")
		r.stream.set(faults{})
		time.Sleep(2 * retryPause)
		r.submit(body(""))
	})
}

func TestCloseEndsEveryWaitThoughTheStreamIsStalled(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		delayed := r.submit(queue.Submission{Delay: time.Hour})
		r.stream.set(faults{stallAppends: true, stallReads: true})
		errs := make(chan error)
		go func() { _, err := r.q.Pull(t.Context(), Pull{Max: 1, Wait: time.Hour}); errs <- err }()
		go func() { _, err := r.q.Await(t.Context(), delayed.ID); errs <- err }()
		synctest.Wait()
		began := time.Now()
		r.q.Close()
		refused(t, <-errs, queue.ErrUnavailable, "")
		refused(t, <-errs, queue.ErrUnavailable, "")
		between(t, "closing", time.Since(began), 0, patience)
		refused(t, r.q.Ready(), queue.ErrUnavailable, "closed")
	})
}

func TestStalledReadsAreARefusalAndMendThemselves(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		j := r.submit(body("cold"))
		r.restart()
		r.stream.set(faults{stallReads: true})
		_, err := r.q.Pull(t.Context(), Pull{Max: 1})
		refused(t, err, queue.ErrUnavailable, "does not answer")
		_, err = r.q.Job(t.Context(), j.ID)
		refused(t, err, queue.ErrUnavailable, "does not answer")
		r.stream.set(faults{})
		j = r.next(time.Second)
		equal(t, "body", string(j.Body), "cold")
		equal(t, "attempt", j.Attempt, 1)
	})
}

func TestCallersThatGiveUpCannotPileUpRecords(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.submit(body(""))
		large := strings.Repeat("x", 500*units.KiB)
		extend := queue.Settlement{Lease: r.next(0).Lease, Outcome: queue.OutcomeExtend, Result: []byte(large)}
		r.stream.set(faults{stallAppends: true})
		for range 100 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
			r.q.Submit(ctx, body(large))
			_, err := r.q.Settle(ctx, extend)
			cancel()
			equal(t, "error", err, context.DeadlineExceeded)
		}
		r.q.mu.Lock()
		defer r.q.mu.Unlock()
		if pending := r.q.term.log.Pending(); pending > 17*units.MiB {
			t.Errorf("%d bytes are waiting to be stored", pending)
		}
	})
}

func TestSubmissionsDoNotStarveTheOutflow(t *testing.T) {
	t.Parallel()
	simulate(t, roomy(200), func(t *testing.T, r *rig) {
		r.fill(1_000, body(""))
		r.stream.set(faults{appendTakes: 20 * time.Millisecond})
		var senders sync.WaitGroup
		end, large := time.Now().Add(2*time.Second), body(strings.Repeat("x", 50*units.KiB))
		for range 100 {
			senders.Go(func() {
				for time.Now().Before(end) && r.offer(large).Err == nil {
					continue
				}
			})
		}
		got := r.consume(2*time.Second, 4, 10, succeed)
		senders.Wait()
		got.reaches(t, 200, 1900*time.Millisecond)
	})
}

func TestJobsStillLeaveWhileNoneIsAccepted(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		r.fill(5, body(""))
		r.diskFull.Store(true)
		refused(t, r.offer(body("")).Err, queue.ErrUnavailable, "nearly full")
		refused(t, r.q.Ready(), queue.ErrUnavailable, "nearly full")
		equal(t, "problem", r.q.Status().Problem, "the disk is nearly full")
		r.drain(5, queue.OutcomeDone)
		r.none(time.Second)
		r.diskFull.Store(false)
		r.submit(body(""))
	})
}
