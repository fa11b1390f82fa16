package sched

import (
	"slices"
	"time"

	"github.com/sluice/sluice/queue"
)

// A granter answers a trial's asks at random, and follows each grant to its end.
type granter struct {
	asks   []trialAsk
	peeks  []Peek
	grants []*trialGrant // neither used nor refunded
}

type trialAsk struct {
	Ask
	seq uint64
}

type trialGrant struct {
	Grant
	seq uint64
}

type modelSpend struct{ units, until int64 }

func (tr *trial) ask(most int) {
	asks, next := tr.s.Asks(most)
	if len(asks) > most || len(asks) == 0 && next <= tr.now {
		tr.t.Fatalf("there are %d asks for %d jobs, and the next is due in %v", len(asks), most, time.Duration(next-tr.now))
	}
	for _, a := range asks {
		tr.asks = append(tr.asks, trialAsk{a, a.plan.job.seq})
	}
}

// askOrAnswer leaves time for other commands between an ask and its answer.
func (tr *trial) askOrAnswer() {
	if len(tr.asks) == 0 {
		if len(tr.cfg.Budgets) > 0 {
			tr.ask(oneOf(tr.dice, 1, 5))
		}
		if len(tr.asks) == 0 || tr.oneIn(3) {
			return
		}
	}
	for len(tr.asks) > 0 {
		a := tr.asks[0]
		tr.asks = tr.asks[1:]
		switch {
		case tr.oneIn(30):
			if tr.s.Reject(a.Ask, "too dear"); tr.m.job(a.seq) != nil && tr.m.job(a.seq).waits() && tr.view(a.seq).State == queue.Dead {
				tr.m.job(a.seq).failure = "too dear"
				tr.m.end(tr.m.job(a.seq), queue.Dead)
			}
		case tr.oneIn(6):
			shared := tr.oneIn(2)
			tr.s.Deny(a.Ask, tr.now+1+int64(tr.upTo(oneOf(tr.dice, 10*ms, 300*ms))), shared)
			tr.asks = slices.DeleteFunc(tr.asks, func(other trialAsk) bool { return shared || other.Key == a.Key })
		default:
			tr.grant(a, oneOf(tr.dice, 0, 0, tr.upTo(4*ms)), oneOf(tr.dice, 5*ms, 100*ms))
		}
	}
	if tr.oneIn(30) {
		tr.s.AskAgain()
	} else if tr.oneIn(30) {
		tr.s.AskAgainFor(oneOf(tr.dice, someKeys...))
	}
	if tr.oneIn(2) {
		tr.handOver()
	}
}

// peek begins a round of peeks, or answers the one under way.
func (tr *trial) peek() {
	if len(tr.peeks) == 0 {
		tr.peeks, _ = tr.s.Peeks()
		return
	}
	opens := make([]int64, len(tr.peeks))
	for i := range opens {
		opens[i] = tr.now + int64(tr.upTo(oneOf(tr.dice, 0, 0, 10*ms, 500*ms)))
	}
	tr.s.Peeked(tr.peeks, opens)
	tr.peeks = nil
}

func (tr *trial) nextPeek() int64 {
	if len(tr.peeks) > 0 {
		return tr.now
	}
	return tr.s.firstOverBudget()
}

func (tr *trial) grant(a trialAsk, delay, life time.Duration) {
	g := &trialGrant{seq: a.seq, Grant: Grant{
		From: tr.now + int64(delay), Until: tr.now + int64(life),
		Spent: []queue.Spend{{Limit: "partner", Key: a.Key, At: time.Unix(0, tr.now), Units: a.Cost, Lasts: tr.upTo(20 * time.Second)}},
	}}
	g.Refund = func() { tr.settleGrant(slices.Index(tr.grants, g)) }
	tr.grants = append(tr.grants, g)
	tr.s.Grant(a.Ask, g.Grant)
}

func (tr *trial) settleGrant(i int) *trialGrant {
	if i < 0 {
		tr.t.Fatalf("at %v a grant was used or refunded that is not outstanding", tr.elapsed())
	}
	g := tr.grants[i]
	tr.grants = slices.Delete(tr.grants, i, i+1)
	return g
}

func (tr *trial) refund() {
	for _, refund := range tr.s.Unused() {
		refund()
	}
}

// useGrant checks that a job leaves under a grant that is good now, if it needs one.
func (tr *trial) useGrant(j *modelJob) {
	if tr.refund(); len(tr.cfg.Budgets) == 0 {
		return
	}
	g := tr.settleGrant(slices.IndexFunc(tr.grants, func(g *trialGrant) bool { return g.seq == j.seq }))
	if tr.now < g.From || tr.now > g.Until {
		tr.t.Fatalf("job %d left at %d under the grant %+v", j.seq, tr.now, g)
	}
	spent := tr.m.spent[j.key]
	tr.m.spent[j.key] = modelSpend{units: spent.units + j.cost, until: max(spent.until, tr.now+int64(g.Spent[0].Lasts))}
}

func (tr *trial) compareSpends() {
	got := make(map[string]modelSpend)
	for _, s := range tr.s.Spent() {
		got[s.Key] = modelSpend{units: s.Units, until: tr.now + int64(s.Lasts)}
	}
	for _, key := range someKeys {
		if tr.m.spent[key].until <= tr.now {
			delete(tr.m.spent, key)
		}
		if got[key] != tr.m.spent[key] {
			tr.t.Fatalf("key %q has spent %+v, and in the model %+v", key, got[key], tr.m.spent[key])
		}
	}
}

func (tr *trial) grantAll() {
	if len(tr.asks) == 0 && len(tr.cfg.Budgets) > 0 {
		tr.ask(5)
	}
	for _, a := range tr.asks {
		tr.grant(a, 0, 10*ms)
	}
	tr.asks = nil
}

func (tr *trial) nextAsk() int64 {
	if len(tr.cfg.Budgets) == 0 {
		return Never
	}
	asks, next := tr.s.Asks(5)
	if len(asks) > 0 {
		return tr.now
	}
	return next
}

func (tr *trial) allGrantsAreSettled() {
	if tr.refund(); len(tr.grants) > 0 {
		tr.t.Fatalf("the grant %+v was neither used nor refunded", tr.grants[0])
	}
}
