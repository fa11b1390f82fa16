package sched

import (
	"fmt"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

const sec = time.Second

func (r *rig) submitKeys(keys, each int) {
	for i := range keys {
		r.submit(each, queue.Submission{Key: fmt.Sprint(i)})
	}
}

// failUnless answers with the failure, but for the jobs that are good.
func failUnless(failure queue.Settlement, good func(Release) bool) func(Release) (queue.Settlement, time.Duration) {
	return func(job Release) (queue.Settlement, time.Duration) {
		if good(job) {
			return status200, 5 * ms
		}
		return failure, 5 * ms
	}
}

func (r *rig) wantBottlenecks(ofQueue queue.Bottleneck, key string, ofKey queue.Bottleneck) {
	r.t.Helper()
	got, own := r.s.Status(true).Bottleneck, r.s.Key(key, true, func(int64) time.Time { return time.Time{} }).Bottleneck
	if got != ofQueue || own != ofKey {
		r.t.Fatalf("the queue says %s and its key %s, want %s and %s", got, own, ofQueue, ofKey)
	}
}

func TestTenThousandFailingKeysDelayNoOther(t *testing.T) {
	for name, failure := range map[string]queue.Settlement{"500": status500, "502": status502} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, pushed(1000, true))
			r.submitKeys(10_000, 3)
			blip := false
			p := r.push(failUnless(failure, func(job Release) bool { return job.Key == "healthy" && !blip }))
			p.run(13 * sec)
			r.wantBottlenecks(queue.BottleneckUpstreamDown, "7", queue.BottleneckUpstreamDown)
			r.submit(1, queue.Submission{Key: "healthy"})
			if p.run(10 * ms); p.count(0, "healthy", true) != 1 {
				t.Fatal("the healthy key's job has not left")
			}
			p.run(sec)
			r.wantBottlenecks(queue.BottleneckKeyFailing, "healthy", queue.BottleneckNone)

			// One bad job does not put a key behind all those that are failing.
			blip = true
			r.submit(1, queue.Submission{Key: "healthy"})
			p.run(20 * ms)
			blip = false
			r.submit(1, queue.Submission{Key: "healthy"})
			if p.run(70 * ms); p.succeeded != 2 {
				t.Fatal("the job after a bad one has not left")
			}
		})
	}
}

func TestAKeyThatIsMendedIsProbedBesideKeysWithUntriedJobs(t *testing.T) {
	for _, healthyJobs := range []int{0, 9000} {
		r := newRig(t, pushed(100, true))
		r.submit(10, queue.Submission{Key: "mended"})
		r.submit(healthyJobs, queue.Submission{Key: "healthy"})
		mended := false
		p := r.push(func(job Release) (queue.Settlement, time.Duration) {
			switch {
			case job.Key == "healthy" || job.Key == "mended" && mended:
				return status200, 5 * ms
			case job.Key == "mended":
				return status502, 5 * ms
			}
			return status500, 5 * ms
		})
		p.run(5 * sec)
		r.submitKeys(5, 900)
		p.run(sec)
		mended = true
		p.run(7 * sec)
		if r.s.Key("mended", true, func(int64) time.Time { return time.Time{} }).Bottleneck == queue.BottleneckUpstreamDown {
			t.Errorf("beside %d healthy jobs, the key has had no probe since it was mended", healthyJobs)
		}
	}
}

func TestASecondOutageIsNoticedBehindJobsThatFailedInTheFirst(t *testing.T) {
	r := newRig(t, pushed(100, true))
	r.submit(500, queue.Submission{Key: "twice"})
	up := false
	answer := failUnless(status500, func(job Release) bool { return job.Key == "healthy" || up })
	p := r.push(answer)
	p.run(6 * sec)
	r.submit(500, queue.Submission{Key: "twice"})
	up = true
	p.run(sec)
	r.submit(1, queue.Submission{Key: "twice", Priority: queue.High})
	r.submit(2000, queue.Submission{Key: "healthy"})
	for before := p.succeeded; p.succeeded < before+2; {
		p.run(10 * ms)
	}
	r.restart()
	up = false
	began := r.elapsed()
	p = r.push(answer)
	p.run(10 * sec)
	if tries := p.count(began, "twice", true); tries >= 100 {
		t.Errorf("the key had %d of 1,000 tries", tries)
	}
}

func TestGoodJobsBehindBadOnesAreReached(t *testing.T) {
	for _, c := range []struct {
		name       string
		failure    queue.Settlement
		bad, tries int
		within     time.Duration
	}{
		{"80 with 500", status500, 80, 80, 80 * 2 * 10 * ms},
		{"990 with 500", status500, 990, 990, 990 * 2 * 10 * ms},
		{"5000 with 500", status500, 5000, 1020, 15 * sec},
		{"5000 with 502", status502, 5000, 130, 2 * sec},
		{"5000 unreachable", refused, 5000, 130, 2 * sec},
	} {
		for _, keys := range []string{"one key", "one key, per key", "a key each"} {
			t.Run(c.name+", "+keys, func(t *testing.T) {
				r := newRig(t, pushed(100, keys == "one key, per key"))
				if keys == "a key each" {
					r.submitKeys(c.bad+20, 1)
					c.tries += 120 // a second's worth, before the queue slows down
				} else {
					r.submit(c.bad+20, queue.Submission{})
				}
				p := r.push(failUnless(c.failure, func(job Release) bool { return job.Seq > uint64(c.bad) }))
				for p.succeeded == 0 && p.elapsed() < c.within {
					p.run(10 * ms)
				}
				if p.succeeded == 0 || len(p.left) > c.tries+2 {
					t.Fatalf("%d good jobs after %v and %d tries", p.succeeded, p.elapsed(), len(p.left))
				}
				rest := 8 * sec // the rate may have to climb first
				if keys == "a key each" {
					rest = 2 * time.Minute // the receiver is up, so each key has its turn
				}
				if p.run(rest); p.succeeded != 20 {
					t.Fatalf("%d of 20 good jobs are done %v later", p.succeeded, rest)
				}
			})
		}
	}
}

func TestAnOutageThatComesAndGoesKillsNoJob(t *testing.T) {
	for _, perKey := range []bool{false, true} {
		r := newRig(t, pushed(100, perKey))
		r.submit(900, queue.Submission{})
		p := r.push(failUnless(status500, func(Release) bool { return r.elapsed()%(10*time.Minute) > 9*time.Minute+45*sec }))
		p.run(50 * time.Minute)
		if counts := r.s.Status(true).Counts; counts.Dead > 0 || p.succeeded < 500 {
			t.Fatalf("%d jobs are done, and the queue holds %+v", p.succeeded, counts)
		}
	}
}

func TestAReceiverThatFailsNowAndThenKeepsThePace(t *testing.T) {
	cfg := pushed(1000, true)
	cfg.PerKey.Rate, cfg.Retry.Attempts = perSecond(2), 100
	r := newRig(t, cfg)
	r.submitKeys(1000, 30)
	var p *pusher
	p = r.push(failUnless(status502, func(Release) bool { return p.random.IntN(5) > 0 }))
	if p.run(20 * sec); len(p.left) < 19_800 {
		t.Fatalf("%d jobs left in 20 s", len(p.left))
	}
}

func TestKeysThatHangLeavePlacesAndPromptOnesUseThemAll(t *testing.T) {
	cfg := pushed(5000, true)
	cfg.MaxInFlight, cfg.PerKey.MaxInFlight = 100, 100
	for _, c := range []struct {
		name     string
		hangs    func(Release) bool
		mostHung int
	}{
		{"none", func(Release) bool { return false }, 0},
		{"two keys", func(job Release) bool { return job.Key < "2" }, 54},
		{"nine keys", func(job Release) bool { return job.Key < "9" }, 86},
		{"half of two keys' jobs", func(job Release) bool { return job.Key < "2" && job.Seq%2 == 0 }, 90},
	} {
		t.Run(c.name, func(t *testing.T) {
			r, hung := newRig(t, cfg), 0
			for i := range 9 {
				if key := fmt.Sprint(i); c.hangs(Release{View: View{Job: record.Job{Key: key}}}) {
					r.submit(1000, queue.Submission{Key: key})
				}
			}
			p := r.push(func(job Release) (queue.Settlement, time.Duration) {
				if c.hangs(job) {
					hung++
					return status500, pushTimeout
				}
				return status200, 100 * ms
			})
			p.run(5 * sec)
			p.mostOpen = 0
			r.submit(5000, queue.Submission{Key: "prompt"})
			if p.run(5 * ms); p.count(0, "prompt", true) == 0 || hung > c.mostHung {
				t.Fatalf("%d requests hang, and %d of another key have left", hung, p.count(0, "prompt", true))
			}
			if p.run(sec); p.mostOpen != 100 {
				t.Fatalf("at most %d requests were open, want 100", p.mostOpen)
			}
		})
	}
}

func TestPullingIgnoresWhatDeliveriesShowed(t *testing.T) {
	busy := queue.Settlement{Outcome: queue.OutcomeThrottled, Downstream: queue.DownstreamBusy, After: time.Hour}
	for _, failure := range []queue.Settlement{status502, busy} {
		for _, perKey := range []bool{false, true} {
			for _, restart := range []bool{false, true} {
				r := newRig(t, pushed(100, perKey))
				r.submitKeys(20, 50)
				r.push(failUnless(failure, func(Release) bool { return false })).run(time.Minute + 500*ms)
				if r.cfg.Delivery = queue.DeliveryPull; restart {
					r.s.Close()
					r.flush()
					r.restart()
				} else {
					r.s.Reconfigure(r.cfg)
				}
				s := r.serve(1)
				s.consume = func(Release) {}
				if s.run(2 * sec); len(s.left) < 198 {
					t.Fatalf("after %+v, per key %v, restart %v: %d jobs left in 2 s", failure, perKey, restart, len(s.left))
				}
			}
		}
	}
}

func TestOneFailingKeyIsNotTheQueuesOutage(t *testing.T) {
	for _, perKey := range []bool{false, true} {
		r := newRig(t, pushed(100, perKey))
		r.submit(50, queue.Submission{Key: "failing"})
		p := r.push(failUnless(status502, func(job Release) bool { return job.Key == "healthy" }))
		if p.run(time.Minute); perKey {
			r.wantBottlenecks(queue.BottleneckKeyFailing, "failing", queue.BottleneckUpstreamDown)
		} else {
			r.wantBottlenecks(queue.BottleneckUpstreamDown, "failing", queue.BottleneckUpstreamDown)
		}
		r.submit(1, queue.Submission{Key: "healthy"})
		for range 100 {
			p.run(time.Second)
			r.wantBottlenecks(queue.BottleneckKeyFailing, "failing", queue.BottleneckUpstreamDown)
		}
	}
}

func TestTenThousandKeysOverBudgetAreLookedAtInBulk(t *testing.T) {
	cfg := pushed(100, true)
	cfg.Budgets = []queue.Budget{{Limit: "partner", PerKey: true}}
	r := newRig(t, cfg)
	r.submitKeys(10_000, 2)
	p := r.push(failUnless(status500, func(Release) bool { return true }))
	p.overUntil = func(key string) int64 {
		if key == "healthy" {
			return 0
		}
		return origin + int64(time.Hour)
	}
	for round := range 2 {
		r.submit(1, queue.Submission{Key: "healthy"})
		p.trips = 0
		if p.run(100 * ms); p.succeeded != round+1 || p.trips > 40 {
			t.Fatalf("after %d round trips, %d jobs are done", p.trips, p.succeeded)
		}
		p.run(time.Minute)
		r.s.AskAgain()
	}
}
