package meter

import (
	"cmp"
	"slices"
)

// Restore makes s, as of now, account for a spend at an earlier instant. A log
// or slices add its units. The others cannot tell spends apart, so they rise to
// what is left of the level that it made. It returns the state's expiry.
func (r *Rule) Restore(s *State, now, at, units, level int64) (expiry int64) {
	current := Step{Rule: r, State: *s}
	current.read(now)
	at = min(at, current.At)
	gap := current.gap()
	switch r.Kind {
	case Log:
		current.restoreMark(mark{at, min(units, r.Top)})
	case Sliced:
		current.add()
		newest, _ := r.slice(current.At)
		if spent, _ := r.slice(at); newest-spent <= r.Slices {
			count := &current.State.extra.counts[newest-spent]
			*count = min(*count+min(units, r.Top), r.Top)
		}
	default:
		past := Step{Rule: r, Cost: min(level, r.Top)}
		past.read(at)
		past.add()
		past.Used = 0
		if past.read(current.At); past.Used > current.Used || past.Used == current.Used && past.part < current.part {
			current.Used, current.part = past.Used, past.part
		}
		current.add()
	}
	if gap = max(gap, at+r.Gap-current.At); gap > 0 {
		current.State.more().next = current.At + gap
	}
	restored := Step{Rule: r, State: current.State}
	restored.read(now)
	restored.Reset, *s = restored.wait(0), restored.State
	return restored.Expiry()
}

func (s *Step) restoreMark(m mark) {
	log := s.State.more()
	s.State.shape, s.State.at = s.Rule.shape(), s.At
	if m.count <= 0 || m.at+s.Rule.Period <= s.At {
		return
	}
	i, found := slices.BinarySearchFunc(log.marks[log.head:], m.at, func(m mark, at int64) int { return cmp.Compare(m.at, at) })
	if i += log.head; found {
		log.marks[i].count += m.count
	} else {
		log.marks = slices.Insert(log.marks, i, m)
	}
	s.State.used += m.count
}
