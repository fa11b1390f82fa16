package durable

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

// A distantPurse is a purse that answers for a batch, one round trip later.
type distantPurse struct {
	*purse
	roundTrip     time.Duration
	trips, peeked int
	watcher       func(limit string, key *string)
}

func withDistantBudget(t *testing.T, cfg queue.Config, limit algorithms.Config, perKey bool, test func(*testing.T, *rig, *distantPurse)) {
	t.Helper()
	withBudget(t, cfg, limit, perKey, func(t *testing.T, r *rig, p *purse) {
		distant := &distantPurse{purse: p, roundTrip: 2 * time.Millisecond}
		r.opts.Budgets = distant
		r.restart()
		r.stream.set(faults{appendTakes: time.Millisecond})
		test(t, r, distant)
	})
}

func (p *distantPurse) SpendBatch(ctx context.Context, charges []Charge) []Verdict {
	wake.Sleep(ctx, p.roundTrip/2)
	defer wake.Sleep(ctx, p.roundTrip/2)
	verdicts := make([]Verdict, len(charges))
	var denied []string
	stopped := false
	for i, c := range charges {
		v := &verdicts[i]
		if v.Skipped = stopped || slices.Contains(denied, c.Key); v.Skipped {
			continue
		}
		if v.Grant, _, v.Err = p.decide(c); !v.Allowed {
			denied, stopped = append(denied, c.Key), !v.PerKey
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.trips++
	return verdicts
}

func (p *distantPurse) Peek(ctx context.Context, charges []Charge) ([]time.Duration, error) {
	defer wake.Sleep(ctx, p.roundTrip)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.trips, p.peeked = p.trips+1, p.peeked+len(charges)
	waits := make([]time.Duration, len(charges))
	for i, c := range charges {
		if state := p.counters[c.Key]; state != nil {
			result, _ := p.limit.Take(new(*state), time.Now(), c.Cost)
			waits[i] = result.RetryAfter
		}
	}
	return waits, nil
}

func (p *distantPurse) Watch(changed func(string, *string)) func() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.watcher = changed
	return func() {}
}

// change tells the queue of a change, and returns how many keys it has peeked at a second later.
func (p *distantPurse) change(limit string, key *string) int {
	p.mu.Lock()
	before := p.peeked
	if key != nil {
		delete(p.counters, *key)
	}
	p.watcher(limit, key)
	p.mu.Unlock()
	time.Sleep(time.Second)
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.peeked - before
}

func TestADistantSharedBudgetCostsNoRate(t *testing.T) {
	long(t)
	t.Parallel()
	for _, c := range []struct {
		name             string
		rate             int
		budget           algorithms.Config
		roundTrip        time.Duration
		consumers, batch int
	}{
		{"the queue's rate holds", 1_000, bucket("1000000/day", 0), 2 * time.Millisecond, 4, 10},
		{"one consumer takes a job at a time", 1_000, bucket("1000000/day", 0), 2 * time.Millisecond, 1, 1},
		{"the store is far", 1_000, bucket("1000000/day", 0), 30 * time.Millisecond, 4, 10},
		{"the budget holds", 5_000, bucket("1000/s", 20), 2 * time.Millisecond, 4, 10},
	} {
		t.Run(c.name, func(t *testing.T) {
			withDistantBudget(t, roomy(c.rate), c.budget, false, func(t *testing.T, r *rig, p *distantPurse) {
				p.roundTrip = c.roundTrip
				r.fill(8_000, body(""))
				got := r.consume(6*time.Second, c.consumers, c.batch, succeed)
				got.keepsPace(t, 1_000, 20)
				for i, j := range got {
					equal(t, "job", j.Seq, uint64(i+1))
				}
				for ramp := got[0].at.Add(2 * time.Second); got[0].at.Before(ramp); {
					got = got[1:]
				}
				between(t, "the time in which jobs left", got.span(), 3*time.Second, 4*time.Second)
				got.reaches(t, 1_000, got.span())
			})
		})
	}
}

func TestKeysOverADistantBudgetHoldUpNoOther(t *testing.T) {
	t.Parallel()
	const keys = 10_000
	cfg := roomy(100)
	withDistantBudget(t, cfg, bucket("1/h", 0), true, func(t *testing.T, r *rig, p *distantPurse) {
		subs := make([]queue.Submission, keys)
		for i := range subs {
			subs[i].Key = fmt.Sprint(i)
			_, _, err := p.decide(Charge{Budgets: r.cfg.Budgets, Key: subs[i].Key, Cost: 1})
			r.must(err)
		}
		r.q.Submit(t.Context(), subs...)
		r.submit(keyed("first"))
		equal(t, "the key", r.next(100*time.Millisecond).Key, "first")
		r.none(time.Second)
		equal(t, "the bottleneck", r.q.Status().Bottleneck, queue.BottleneckBudget)

		equal(t, "peeks after a change of another limit", p.change("another", nil), 0)
		equal(t, "peeks after the reset of one key", p.change("partner", new("77")), 0)
		equal(t, "the key", r.next(10*time.Millisecond).Key, "77")
		time.Sleep(time.Second)
		appends := r.stream.seen().appends
		equal(t, "peeks after a reload", p.change("partner", nil), keys-1)
		equal(t, "appends for them", r.stream.seen().appends, appends)
		r.submit(keyed("second"))
		equal(t, "the key", r.next(10*time.Millisecond).Key, "second")
	})
}
