package sched

import "github.com/sluice/sluice/queue"

// Reconfigure applies cfg, which must have no problems, from now on. Debts stay
// owed, and drain at the new rates. Jobs keep their places, leases and expiries,
// also where there are more of them than cfg would let in.
func (s *Scheduler) Reconfigure(cfg queue.Config) {
	s.void(func(*plan) bool { return true })
	before := s.limits
	s.cfg, s.keyed = cfg, newKeyedLimits(&cfg)
	if s.limits = queueLimits(&cfg).overridden(s.head.Override); !s.limits.sameRates(&before) {
		s.setPaces(s.paces().settled(&before, s.now))
		s.log.Head(&s.head)
	}
	for _, k := range s.allKeys() {
		old := k.limits
		if k.limits = s.keyed.of(k.name, old.override); !k.limits.sameRates(old) && k.paces != (paces{}) {
			k.paces = k.paces.settled(old, s.now)
			s.saveKey(k)
		}
		// What a turn is worth may have changed, so a fresh round begins.
		k.start, k.wait = s.virtual, nil
		s.refresh(k)
	}
	s.lineup.revoke()
	s.wait = wait{}
}

func (l *limits) sameRates(other *limits) bool {
	return l.rate == other.rate && l.costRate == other.costRate
}
