package durable

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

// A purse grants one budget, at the moment it is asked, and notes what is done with it.
type purse struct {
	limit *algorithms.Limit

	mu       sync.Mutex
	counters map[string]*algorithms.State
	changed  chan struct{}
	purseFaults
	purseCounts
}

type purseFaults struct {
	down  bool
	takes time.Duration // from the verdict to the answer
	delay time.Duration // of each grant
	final bool          // its grants have no Refund
}

type purseCounts struct {
	asked, granted, refunded int
	restored                 int64 // units, at the last start
}

// withBudget simulates a queue whose jobs spend the given limit.
func withBudget(t *testing.T, cfg queue.Config, limit algorithms.Config, perKey bool, test func(*testing.T, *rig, *purse)) {
	t.Helper()
	cfg.Budgets = []queue.Budget{{Limit: "partner", PerKey: perKey}}
	simulate(t, paced("1/s"), func(t *testing.T, r *rig) {
		p := &purse{counters: make(map[string]*algorithms.State), changed: make(chan struct{})}
		var err error
		p.limit, err = algorithms.NewLimit(limit)
		r.must(err)
		r.cfg, r.opts.Budgets = cfg, p
		r.restart()
		test(t, r, p)
	})
}

func (p *purse) set(f purseFaults) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.purseFaults = f
}

func (p *purse) seen() purseCounts {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.purseCounts
}

func (p *purse) reset() {
	p.mu.Lock()
	defer p.mu.Unlock()
	clear(p.counters)
	close(p.changed)
	p.changed = make(chan struct{})
}

func (p *purse) Admit(c Charge) error {
	if c.Cost > p.limit.Size() {
		return queue.ErrCostExceedsLimit.Withf("too dear")
	}
	return nil
}

func (p *purse) Spend(ctx context.Context, c Charge) (Grant, error) {
	grant, takes, err := p.decide(c)
	if takes > 0 {
		wake.Sleep(ctx, takes)
	}
	return grant, err
}

func (p *purse) decide(c Charge) (Grant, time.Duration, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.asked++; p.down {
		return Grant{}, p.takes, errors.New("the store is down")
	}
	if err := p.Admit(c); err != nil {
		return Grant{}, p.takes, err
	}
	perKey := c.Budgets[0].PerKey
	if !perKey {
		c.Key = ""
	}
	if p.counters[c.Key] == nil {
		p.counters[c.Key] = new(algorithms.State)
	}
	result, err := p.limit.Take(p.counters[c.Key], time.Now(), c.Cost)
	if !result.Allowed {
		return Grant{Wait: result.RetryAfter, PerKey: perKey}, p.takes, err
	}
	if p.granted++; p.final {
		return Grant{Allowed: true, Wait: p.delay}, p.takes, nil
	}
	return Grant{
		Allowed: true, Wait: p.delay,
		Spent: []queue.Spend{{Limit: "partner", Key: c.Key, At: result.At, Units: c.Cost, Lasts: result.Reset}},
		Refund: func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.refunded++
		},
	}, p.takes, nil
}

func (p *purse) Restore(_ context.Context, _ string, spent []queue.Spend, doubtful []Charge) (assumed []queue.Spend) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, c := range doubtful {
		assumed = append(assumed, queue.Spend{Limit: "partner", At: time.Now(), Units: c.Cost, Lasts: p.limit.Rate().Period})
	}
	p.restored = 0
	for _, s := range append(spent, assumed...) {
		p.restored += s.Units
	}
	return assumed
}

func (p *purse) Changed() <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.changed
}
