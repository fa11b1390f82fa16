package sched

import (
	"fmt"
	"math"
	"strconv"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

// A tenant is a key with a backlog.
type tenant struct {
	weight float64
	limit  int64 // its own rate; 0 for none
	cost   int64 // the most that one of its jobs costs
}

// fairRates shares out a rate by weight, and shares out again what a limited tenant cannot use.
func fairRates(total float64, tenants []tenant) []float64 {
	rates, capped := make([]float64, len(tenants)), make([]bool, len(tenants))
	for range tenants {
		left, weights := total, 0.0
		for i, tn := range tenants {
			if capped[i] {
				left -= float64(tn.limit)
			} else {
				weights += tn.weight
			}
		}
		for i, tn := range tenants {
			if rates[i] = left * tn.weight / weights; capped[i] || tn.limit > 0 && rates[i] > float64(tn.limit) {
				rates[i], capped[i] = float64(tn.limit), true
			}
		}
	}
	return rates
}

// unfair returns two tenants whose service per weight, over some interval,
// differs by more than one job of each.
func unfair(left []departure, tenants []tenant) error {
	for a, first := range tenants {
		for b, second := range tenants[:a] {
			var lead, least, most float64
			for _, d := range left {
				switch d.key {
				case strconv.Itoa(a):
					lead += float64(d.cost) / first.weight
				case strconv.Itoa(b):
					lead -= float64(d.cost) / second.weight
				}
				least, most = min(least, lead), max(most, lead)
			}
			if bound := float64(first.cost)/first.weight + float64(second.cost)/second.weight; most-least > bound+1e-6 {
				return fmt.Errorf("%+v and %+v drift apart by %v, and the bound is %v", first, second, most-least, bound)
			}
		}
	}
	return nil
}

// backlog queues the tenants' jobs one tenant after another, under the keys that keyOf gives.
func backlog(t *testing.T, d dice, cfg queue.Config, tenants []tenant, keyOf func(int) string) *server {
	cfg.PerKey = &queue.PerKey{Overrides: make(map[string]queue.KeyLimits)}
	for i, tn := range tenants {
		cfg.PerKey.Overrides[strconv.Itoa(i)] = queue.KeyLimits{Weight: tn.weight, Rate: config(tn.limit).Rate}
	}
	s := newRig(t, roomy(cfg)).serve(d.Uint64())
	s.jitter = ms
	for i, tn := range tenants {
		for range backlogOf {
			s.submit(1, queue.Submission{Key: keyOf(i), Cost: 1 + d.Int64N(tn.cost)})
		}
	}
	return s
}

const backlogOf = 1200

func TestTurnsFollowWeights(t *testing.T) {
	seeds(t, 20, func(t *testing.T, d dice) {
		cfg, costs := config(1000), []int64{1}
		if d.oneIn(2) {
			cfg.CostRate, costs = perSecond(5000), []int64{1, 10, 50}
		}
		tenants := make([]tenant, 2+d.IntN(4))
		for i := range tenants {
			tenants[i] = tenant{weight: oneOf(d, 0.3, 1, 1, 2, 7), cost: oneOf(d, costs...)}
		}
		s := backlog(t, d, cfg, tenants, strconv.Itoa)
		s.run(time.Second)
		s.must(unfair(s.left, tenants))

		// The control: under one key the same jobs leave in order of arrival.
		s = backlog(t, d, cfg, tenants, func(int) string { return "" })
		s.run(time.Second)
		for i := range s.left {
			s.left[i].key = strconv.Itoa(int(s.left[i].seq-1) / backlogOf)
		}
		if unfair(s.left, tenants) == nil {
			t.Fatal("first come, first served passes for fair")
		}
	})
}

func TestWhatALimitedKeyLeavesIsSharedByWeight(t *testing.T) {
	seeds(t, 20, func(t *testing.T, d dice) {
		tenants := []tenant{{weight: 1, cost: 1}}
		for range 1 + d.IntN(4) {
			tenants = append(tenants, tenant{weight: oneOf(d, 1.0, 2, 5), limit: oneOf[int64](d, 0, 5, 20, 60), cost: 1})
		}
		s := backlog(t, d, config(500), tenants, strconv.Itoa)
		s.run(2 * time.Second)
		for i, rate := range fairRates(500, tenants) {
			if got := float64(len(s.leftOf(strconv.Itoa(i)))); math.Abs(got-2*rate) > 0.02*2*rate+tenants[i].weight+1 {
				t.Errorf("tenant %d of %+v had %v releases, and its share is %v", i, tenants, got, 2*rate)
			}
		}
	})
}

func TestTroubledKeyDelaysNoOther(t *testing.T) {
	answer := func(st queue.Settlement) func(*server, Release) {
		return func(s *server, job Release) { s.settle(job, st) }
	}
	done := answer(queue.Settlement{Outcome: queue.OutcomeDone})
	for name, c := range map[string]struct {
		limits  queue.KeyLimits
		paused  bool
		consume func(*server, Release)
	}{
		"limited":      {limits: queue.KeyLimits{Rate: perSecond(20)}, consume: done},
		"cost limited": {limits: queue.KeyLimits{CostRate: perSecond(15), Weight: 50}, consume: done},
		"paused":       {paused: true},
		"hanging":      {limits: queue.KeyLimits{MaxInFlight: 3}, consume: func(*server, Release) {}},
		"throttled":    {consume: answer(queue.Settlement{Outcome: queue.OutcomeThrottled, After: 70 * ms})},
		"failing":      {consume: answer(queue.Settlement{Outcome: queue.OutcomeRetry})},
	} {
		for _, want := range []int{1, 100} {
			t.Run(fmt.Sprintf("%s/pulls=%d", name, want), func(t *testing.T) {
				cfg := config(200)
				cfg.PerKey = &queue.PerKey{Overrides: map[string]queue.KeyLimits{"troubled": c.limits}}
				s := newRig(t, cfg).serve(1)
				s.want, s.latency = want, ms
				s.must(s.s.SetPaused(queue.Target{Key: new("troubled")}, c.paused))
				s.submit(3000, queue.Submission{Key: "troubled"})
				s.consume = func(job Release) {
					if job.Key == "troubled" {
						c.consume(s, job)
						return
					}
					// It may wait for its append, the slot under way and the other key's turn.
					if done(s, job); time.Duration(job.Waited) > 13*ms {
						t.Fatalf("at %v a job left that had waited %v", s.elapsed(), time.Duration(job.Waited))
					}
				}
				for range 100 {
					s.submit(1, queue.Submission{Key: "other"})
					s.run(37 * ms)
				}
				if n := len(s.leftOf("other")); n != 100 {
					t.Fatalf("%d of 100 jobs left", n)
				}
			})
		}
	}
}

// A plan that waits for its key's pace must not take the place of one that could leave.
func TestLimitedKeyDoesNotHoldTheOnlyPlace(t *testing.T) {
	for name, c := range map[string]struct{ want, inFlight int }{"of a pull": {1, 100}, "in flight": {100, 1}} {
		t.Run(name, func(t *testing.T) {
			cfg := config(200)
			cfg.MaxInFlight = c.inFlight
			cfg.PerKey = &queue.PerKey{Overrides: map[string]queue.KeyLimits{"limited": {Rate: perSecond(20)}}}
			s := newRig(t, cfg).serve(1)
			s.want, s.latency = c.want, ms
			s.submit(300, queue.Submission{Key: "limited"})
			s.submit(1000, queue.Submission{Key: "free"})
			s.run(2 * time.Second)
			if limited := len(s.leftOf("limited")); len(s.left) < 396 || limited < 36 {
				t.Fatalf("%d jobs left in 2 s at 200/s, %d of them under 20/s", len(s.left), limited)
			}
		})
	}
}

func TestPriorityBuysNoShare(t *testing.T) {
	s := newRig(t, config(500)).serve(1)
	s.submit(2000, queue.Submission{Key: "plain"})
	s.submit(100, queue.Submission{Key: "pushy", Priority: queue.Low})
	for range 20 {
		s.run(70 * ms)
		for range 100 {
			s.submit(1, queue.Submission{Key: "pushy", Priority: queue.High})
			s.run(ms)
		}
		for seq := s.s.LastSeq(); seq > s.s.LastSeq()-100; seq-- {
			if s.view(seq).State == queue.Queued {
				_, _, err := s.s.Cancel(seq)
				s.must(err)
			}
		}
		s.submit(30, queue.Submission{Key: "pushy", Priority: queue.Low})
	}
	lead := 0
	for _, d := range s.left {
		if lead--; d.key == "pushy" {
			lead += 2
		}
		if lead > 3 {
			t.Fatalf("at %v the key with high priorities is %d releases ahead", d.at, lead)
		}
	}
}

func TestCancelledPlanCostsNoTurn(t *testing.T) {
	cfg := config(0)
	cfg.CostRate = perSecond(1000)
	r := newRig(t, cfg)
	large := r.submit(1, queue.Submission{Key: "a", Cost: 5000})
	small := r.submit(1, queue.Submission{Key: "a"})
	r.plan(1)
	_, _, err := r.s.Cancel(large)
	r.must(err)
	r.submit(100, queue.Submission{Key: "b"})
	if first, second := r.finish(), r.finish(); first.Seq != small && second.Seq != small {
		t.Fatalf("jobs %d and %d left before job %d", first.Seq, second.Seq, small)
	}
}

func TestTurnsSurviveHugeCosts(t *testing.T) {
	seeds(t, 2, func(t *testing.T, d dice) {
		cfg := config(0)
		cfg.CostRate = perSecond(1e14)
		tenants := []tenant{{weight: 1, cost: 2e11}, {weight: 3, cost: 2e11}}
		s := backlog(t, d, cfg, tenants, strconv.Itoa)
		s.run(time.Second)
		s.must(unfair(s.left, tenants))
		s.must(promise{costRate: cfg.CostRate}.broken(s.left))
	})
}
