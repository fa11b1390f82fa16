package sched

import (
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

func roomy(cfg queue.Config) queue.Config {
	cfg.Capacity, cfg.Keep.FinishedCount = 1_000_000, 100
	return cfg
}

// pacedBacklog returns a server with the given number of jobs, held back by one
// rate of one of the four kinds, and how long they take at that rate.
func pacedBacklog(t *testing.T, d dice, jobs int) (*server, promise, time.Duration) {
	rate := oneOf(d, algorithms.Rate{N: 7, Period: 3 * time.Second}, perSecond(10), perSecond(333), perSecond(1000), perSecond(10_000))
	p, byCost := promise{rate: rate, burst: oneOf(d, 1, 1, 5)}, d.oneIn(2)
	if byCost {
		p = promise{costRate: algorithms.Rate{N: rate.N * 20, Period: rate.Period}, burst: 1}
	}
	cfg, keys := roomy(config(0)), someKeys
	if d.oneIn(2) {
		cfg.Rate, cfg.CostRate, cfg.Burst = p.rate, p.costRate, p.burst
	} else {
		cfg.PerKey, keys = &queue.PerKey{KeyLimits: queue.KeyLimits{Rate: p.rate, CostRate: p.costRate, Burst: p.burst}}, keys[:1]
	}
	s := newRig(t, cfg).serve(d.Uint64())
	s.latency, s.jitter = oneOf(d, ms/5, 2*ms, 20*ms), oneOf(d, ms/10, 2*ms)
	s.ahead, s.want = max(50*ms, 3*s.latency), 2000
	seconds := 0.0
	for range jobs {
		cost := 1 + d.Int64N(39)
		s.submit(1, queue.Submission{Key: oneOf(d, keys...), Cost: cost})
		if byCost {
			seconds += float64(cost) / p.costRate.PerSecond()
		} else {
			seconds += 1 / rate.PerSecond()
		}
	}
	return s, p, time.Duration(seconds * float64(time.Second))
}

func TestBacklogReachesTheRate(t *testing.T) {
	seeds(t, 40, func(t *testing.T, d dice) {
		const jobs = 2000
		s, p, ideal := pacedBacklog(t, d, jobs)
		s.run(2*ideal + time.Second)
		s.must(p.broken(s.left))
		if took := s.left[len(s.left)-1].at - s.left[0].at; len(s.left) != jobs || took > ideal*100/99 {
			t.Fatalf("%d jobs left in %v, and %+v allows %d in %v", len(s.left), took, p, jobs, ideal)
		}
	})
}

// The frames are small here, so a crash can fall between any two records of a hand-over.
func TestPaceHoldsThroughTrouble(t *testing.T) {
	seeds(t, 40, func(t *testing.T, d dice) {
		s, p, ideal := pacedBacklog(t, d, 600)
		s.flush()
		s.frameLimit, s.cfg.Lease = 560, 300*ms
		s.restart()
		usual := s.latency
		s.consume = func(job Release) {
			s.settle(job, queue.Settlement{Outcome: oneOf(d, queue.OutcomeDone, queue.OutcomeRelease)})
		}
		for range 16 {
			s.run(d.upTo(ideal/16) + 3*usual)
			switch d.IntN(5) {
			case 0:
				s.latency = 140 * ms
				s.run(200 * ms)
			case 1:
				s.wait(d.upTo(300 * ms)) // the process is frozen
			case 2:
				s.must(s.s.SetPaused(queue.Target{}, true))
				s.run(d.upTo(time.Second))
				s.must(s.s.SetPaused(queue.Target{}, false))
			default:
				s.send()
				s.land(d.IntN(len(s.sending) + 1))
				s.restart()
			}
			s.latency = usual
		}
		if s.must(p.broken(s.left)); len(s.left) < 20 {
			t.Fatalf("only %d jobs left", len(s.left))
		}
	})
}

func TestIdleTimeSavesNoCredit(t *testing.T) {
	r := newRig(t, config(5))
	r.submit(1, queue.Submission{})
	r.finish()
	r.wait(10 * time.Second)
	r.submit(50, queue.Submission{})
	began := r.elapsed()
	for range 50 {
		r.finish()
	}
	if took := r.elapsed() - began; took < 9795*ms || took > 9800*ms {
		t.Fatalf("50 jobs at 5/s took %v", took)
	}
}

func TestRestartKeepsTheWait(t *testing.T) {
	for name, stored := range map[string]bool{"hand-over stored": true, "hand-over lost": false} {
		t.Run(name, func(t *testing.T) {
			cfg := config(0)
			cfg.Rate = algorithms.Rate{N: 1, Period: 5 * time.Second}
			r := newRig(t, cfg)
			r.submit(2, queue.Submission{})
			if r.finish(); stored {
				r.flush()
			}
			r.restart()
			if job := r.pull(); job.Seq != 2 || r.elapsed() < 5*time.Second || r.elapsed() > 5200*ms {
				t.Fatalf("job %d left at %v", job.Seq, r.elapsed())
			}
		})
	}
}

func TestNewRateAppliesToTheWaitUnderWay(t *testing.T) {
	cfg := config(0)
	cfg.Rate = algorithms.Rate{N: 1, Period: 10 * time.Minute}
	r := newRig(t, cfg)
	r.submit(3, queue.Submission{})
	r.finish()
	r.wait(time.Minute)
	r.must(r.s.SetOverride(queue.Target{}, queue.Override{Rate: perSecond(5)}, false))
	for _, want := range []time.Duration{time.Minute, time.Minute + 200*ms} {
		if r.finish(); r.elapsed() != want {
			t.Fatalf("a job left at %v, not %v", r.elapsed(), want)
		}
	}
}

func TestEndedJobsUseNoPace(t *testing.T) {
	r := newRig(t, config(1))
	r.submit(100, queue.Submission{TTL: ms})
	for range 100 {
		_, _, err := r.s.Cancel(r.submit(1, queue.Submission{}))
		r.must(err)
	}
	live := r.submit(1, queue.Submission{})
	r.wait(ms)
	if job := r.pull(); job.Seq != live || r.elapsed() != ms {
		t.Fatalf("job %d left at %v", job.Seq, r.elapsed())
	}
}

func TestOverloadWithTTLKeepsTheRate(t *testing.T) {
	cfg := config(100)
	cfg.TTL = 500 * ms
	s := newRig(t, cfg).serve(1)
	s.latency, s.jitter = 15*ms, 2*ms
	for range 5000 {
		s.submit(1, queue.Submission{})
		s.run(2 * ms)
	}
	if len(s.left) < 990 {
		t.Fatalf("%d jobs left in 10 s at 100/s", len(s.left))
	}
}

func TestSlowQueueSleeps(t *testing.T) {
	cfg := config(0)
	cfg.Rate = algorithms.Rate{N: 10, Period: time.Hour}
	s := newRig(t, cfg).serve(1)
	s.submit(5000, queue.Submission{})
	if s.run(time.Hour); len(s.left) != 10 || s.wakes > 60 {
		t.Fatalf("%d jobs left, and the timer fired %d times", len(s.left), s.wakes)
	}
}

// A key's next opening is reckoned from its plans, so it recedes while they cannot leave.
func TestStalledLogDoesNotSpinTheTimer(t *testing.T) {
	cfg := config(0)
	cfg.PerKey = &queue.PerKey{KeyLimits: queue.KeyLimits{Rate: algorithms.Rate{N: 1, Period: 50*ms + 10*time.Microsecond}}}
	s := newRig(t, cfg).serve(1)
	s.submit(10, queue.Submission{})
	s.latency = time.Minute
	if s.run(time.Second); s.wakes > 5 {
		t.Fatalf("the timer fired %d times", s.wakes)
	}
}
