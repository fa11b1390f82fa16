package sched

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

func (s *Scheduler) outdatedKeys() (n int) {
	for k := range s.keyring.All() {
		if k.outdated() {
			n++
		}
	}
	return n
}

func TestNewLimitsReachManyKeysAFewAtATime(t *testing.T) {
	const keys = 20 * sweepKeys
	cfg := pushed(10_000, true)
	cfg.PerKey.Rate = algorithms.Rate{N: 1, Period: time.Hour}
	r := newRig(t, cfg)
	r.submitKeys(keys, 3)
	s := r.serve(1)
	s.run(sec)

	r.cfg.Rate = perSecond(20_000)
	if r.s.Reconfigure(r.cfg); r.s.outdatedKeys() != 0 || r.s.renewal.nextAt() != Never {
		t.Fatal("a change of the queue's own rate touches its keys")
	}
	r.cfg.PerKey = &queue.PerKey{KeyLimits: queue.KeyLimits{Rate: algorithms.Rate{N: 1, Period: 2 * sec}}}
	if r.s.Reconfigure(r.cfg); r.s.outdatedKeys() != keys-sweepKeys {
		t.Fatalf("%d of %d keys are left to the sweep", r.s.outdatedKeys(), keys)
	}
	if got := r.s.Key("999", true, nil).Rate; got != r.cfg.PerKey.Rate {
		t.Fatalf("a key that the sweep has not reached shows the rate %v", got)
	}
	s.run(2 * sec)
	for i := 0; i < keys; i += 97 {
		left := s.leftOf(fmt.Sprint(i))
		if len(left) != 2 || left[1].at-left[0].at < 2*sec-10*ms {
			t.Fatalf("key %d let out %+v", i, left)
		}
	}
	r.must(r.s.audit())
}

// BenchmarkLongestStep reports the longest time that one call holds a queue of a million keys, after each kind of change.
func BenchmarkLongestStep(b *testing.B) {
	cfg := pushed(1000, true)
	cfg.PerKey.Rate, cfg.Budgets = perSecond(1), []queue.Budget{{Limit: "partner", PerKey: true}}
	r := newRig(b, cfg)
	r.submitKeys(1_000_000, 1)
	for _, c := range []struct {
		name   string
		change func()
	}{
		{"queue-rate", func() { cfg.Rate.N++; r.s.Reconfigure(cfg) }},
		{"key-rate", func() { cfg.PerKey = new(*cfg.PerKey); cfg.PerKey.Rate.N++; r.s.Reconfigure(cfg) }},
		{"cost-override", func() { r.must(r.s.SetOverride(queue.Target{}, queue.Override{CostRate: perSecond(1000)}, true)) }},
		{"give-up", func() { cfg.Retry.GiveUpAfter = time.Hour; r.s.Reconfigure(cfg) }},
		{"rebase", r.s.rebase},
		{"reset", r.s.AskAgain},
	} {
		if c.name == "reset" {
			for _, k := range r.s.allKeys() {
				r.s.holdOverBudget(k, 0, r.now+int64(time.Hour))
				r.s.refresh(k)
			}
		}
		runtime.GC() // of what it took to get here
		var longest time.Duration
		for step := c.change; ; step = func() { r.wait(2 * ms) } {
			began := time.Now()
			step()
			longest = max(longest, time.Since(began))
			if r.flush(); r.s.NextDue() > r.now+int64(sec) {
				break
			}
		}
		b.ReportMetric(longest.Seconds()*1000, c.name+"-ms")
	}
}
