package meter

func (s *Step) readSmooth() {
	r, used, part := s.Rule, s.State.used, s.State.part
	if used > r.Top {
		used, part = r.Top, 0
	} else if period := s.State.period(); period != r.Period {
		part, _ = MulDiv(part, r.Period, 0, period)
	}
	if drained, rest := MulDiv(s.At-s.State.at, r.N, part, r.Period); drained < used {
		s.Used, s.part = used-drained, rest
	}
}

// drainTime is how long a smooth bucket takes to regain some units, when it has
// part of the first already.
func (r *Rule) drainTime(units, part int64) int64 {
	wait, _ := MulDiv(units-1, r.Period, r.Period-part+r.N-1, r.N)
	return wait
}

// refill is what a bucket that refills in steps regains at a window's start.
func (r *Rule) refill() int64 {
	if r.Kind == Fixed {
		return r.Top
	}
	return r.N
}

// afterRefills is what is left of used after the windows begun between two instants.
func (r *Rule) afterRefills(used, from, to int64) int64 {
	regained, _ := MulDiv(to/r.Period-from/r.Period, r.refill(), 0, 1)
	return max(0, used-regained)
}

func (s *Step) readStepped() {
	s.Used = s.Rule.afterRefills(min(s.State.used, s.Rule.Top), s.State.at, s.At)
}

func (s *Step) waitStepped(level int64) int64 {
	r := s.Rule
	windows := (s.Used - level + r.refill() - 1) / r.refill()
	return windows*r.Period - s.At%r.Period
}
