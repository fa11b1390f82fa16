package meter

import (
	"cmp"
	"slices"
)

// A Receipt is what a refund must know of a spend.
type Receipt struct {
	Cost      int64
	At, Reset int64 // of its Outcome
}

// Refund takes a spend out of s, as far as that cannot let more through than r allows.
func (r *Rule) Refund(s *State, spend Receipt) {
	if s.shape != r.shape() || s.at < spend.At {
		return
	}
	if s.extra != nil && s.extra.next == spend.At+r.Gap {
		s.extra.next = 0
	}
	switch r.Kind {
	case Smooth:
		if drained, rest := MulDiv(s.at-spend.At, r.N, 0, r.Period); drained < spend.Cost {
			s.lower(spend.Cost-drained, rest)
		}
	case Leaky:
		// Those behind it have been told when to leave. Were the line shortened,
		// the next to come would be given a turn that one of them holds.
		if s.used > 0 && s.at+r.drainTime(s.used, s.part) == spend.At+spend.Reset {
			s.lower(spend.Cost, 0)
		}
	case Interval, Fixed:
		s.lower(r.afterRefills(spend.Cost, spend.At, s.at), 0)
	case Log:
		s.unmark(spend)
	case Sliced:
		written, _ := r.slice(s.at)
		spent, _ := r.slice(spend.At)
		if age := written - spent; age <= r.Slices && !r.recut(s) {
			s.extra.counts[age] = max(0, s.extra.counts[age]-spend.Cost)
		}
	}
}

// lower takes units, less the fraction short/period, off a bucket's use.
func (s *State) lower(units, short int64) {
	s.used, s.part = s.used-units, s.part-short
	if s.part < 0 {
		s.used, s.part = s.used+1, s.part+s.period()
	}
	if s.used <= 0 {
		s.used, s.part = 0, 0
	}
}

func (s *State) unmark(spend Receipt) {
	log := s.extra
	i, found := slices.BinarySearchFunc(log.marks[log.head:], spend.At, func(m mark, at int64) int { return cmp.Compare(m.at, at) })
	if !found {
		return
	}
	i += log.head
	cut := min(spend.Cost, log.marks[i].count)
	s.used -= cut
	if log.marks[i].count -= cut; log.marks[i].count == 0 {
		log.marks = slices.Delete(log.marks, i, i+1)
	}
}
