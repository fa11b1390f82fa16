package sched

import (
	"maps"
	"slices"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
)

// Reconfigure applies cfg, which must have no problems, from now on. Debts stay
// owed, and drain at the new rates. Jobs keep their places, leases and expiries,
// also where there are more of them than cfg would let in.
//
// It takes no longer for a million keys than for a few: a key is given its new
// limits when it is next used, or when a sweep reaches it.
func (s *Scheduler) Reconfigure(cfg queue.Config) {
	s.void(func(*plan) bool { return true })
	old, before, byCost := s.cfg, s.limits, s.turnsByCost()
	s.cfg = cfg
	if s.limits = queueLimits(&cfg).overridden(s.head.Override); !s.limits.sameRates(&before) {
		s.setPaces(s.paces().settled(&before, s.now))
		s.log.Head(&s.head)
	}
	s.fitQueueBreaker()
	s.lineup.revoke()
	s.wait = wait{}
	if !slices.Equal(old.Budgets, cfg.Budgets) {
		s.AskAgain()
	}
	if keyed := newKeyedLimits(&cfg); !keyed.same(&s.keyed) || byCost != s.turnsByCost() || old.Delivery != cfg.Delivery {
		s.renewKeys()
	}
	if (old.Retry.GiveUpAfter > 0) != s.givesUp() {
		s.fitGiveUps()
	}
}

func (l *limits) sameRates(other *limits) bool {
	return l.rate == other.rate && l.costRate == other.costRate
}

func (k *keyedLimits) same(other *keyedLimits) bool {
	same := func(a, b *limits) bool {
		renamed := *a
		renamed.generation = b.generation
		return renamed == *b
	}
	return k.ordered == other.ordered && same(k.usual, other.usual) && maps.EqualFunc(k.named, other.named, same)
}

// A generation is shared by the limits that keys were given under one configuration.
type generation struct {
	endedAt int64 // when the next took its place; 0 until then
}

func (k *key) outdated() bool { return k.limits.generation.endedAt != 0 }

// renewKeys makes every key's limits outdated, and starts the sweep that renews them.
func (s *Scheduler) renewKeys() {
	s.keyed.usual.generation.endedAt = s.now
	s.keyed = newKeyedLimits(&s.cfg)
	s.renewal.start(s.now)
	s.sweepKeys()
}

func (s *Scheduler) sweepKeys() {
	if s.renewal.nextAt() > s.now {
		return
	}
	var keys []*key
	more := false
	s.keys.Ascend(s.renewal.from, func(name string, slot ordered.Slot) bool {
		more = len(keys) == sweepKeys
		if more {
			s.renewal.from = name
		} else {
			keys = append(keys, s.keyring.At(slot))
		}
		return !more
	})
	for _, k := range keys {
		s.refresh(k)
	}
	s.renewal.rest(s.now, more)
}

// renew gives an outdated key the limits in force, as if that had been done when they changed.
func (s *Scheduler) renew(k *key) {
	old := k.limits
	k.limits = s.keyed.of(k.name, old.override)
	if !k.limits.sameRates(old) && k.paces != (paces{}) {
		k.paces = k.paces.settled(old, old.generation.endedAt)
		s.saveKey(k)
	}
	s.fitKeyBreaker(k)
	k.start = s.virtual // what a turn is worth may have changed, so a fresh round begins
}
