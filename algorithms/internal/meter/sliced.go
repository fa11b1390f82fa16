package meter

// slice returns the number of the slice that holds an instant, and how far into
// it the instant lies, in 1/Period of a slice. So a period need not divide evenly.
func (r *Rule) slice(at int64) (index, into int64) {
	scaled := at % r.Period * r.Slices
	return at/r.Period*r.Slices + scaled/r.Period, scaled % r.Period
}

// recut reports whether s was written with other slices than r has.
func (r *Rule) recut(s *State) bool {
	return s.shape != r.shape() || int64(len(s.extra.counts)) != r.Slices+1
}

// counts returns the stored counts, newest first. If the slices have changed,
// all that was counted is taken to lie in the newest, which is put in spare.
func (s *Step) counts(spare *[1]int64) []int64 {
	if s.State.extra == nil {
		return nil
	}
	if !s.Rule.recut(&s.State) {
		return s.State.extra.counts
	}
	for _, n := range s.State.extra.counts {
		spare[0] = min(spare[0]+n, s.Rule.Top)
	}
	return spare[:]
}

// readSliced adds up the slices that lie within the last period, and of the one
// that is leaving it the share still inside, rounded down.
func (s *Step) readSliced() {
	r := s.Rule
	index, into := r.slice(s.At)
	written, _ := r.slice(s.State.at)
	s.shift, s.Used = index-written, 0
	for i, n := range s.counts(new([1]int64)) {
		if age := int64(i) + s.shift; age < r.Slices {
			s.Used += n
		} else if age == r.Slices {
			share, _ := MulDiv(n, r.Period-into, 0, r.Period)
			s.Used += share
		}
	}
}

// waitSliced finds the newest slice that does not fit under level, and when
// enough of it will have left the period.
func (s *Step) waitSliced(level int64) int64 {
	r := s.Rule
	_, into := r.slice(s.At)
	for i, n := range s.counts(new([1]int64)) {
		if n > level {
			inside, _ := MulDiv(level, r.Period, r.Period-1, n)
			scaled := (r.Slices-int64(i)-s.shift+1)*r.Period - inside - into
			return (scaled + r.Slices - 1) / r.Slices
		}
		level -= n
	}
	return 0
}

func (s *Step) addSliced() {
	r := s.Rule
	old, more := s.counts(new([1]int64)), s.State.more()
	if int64(len(more.counts)) != r.Slices+1 {
		more.counts = make([]int64, r.Slices+1)
	}
	shift := min(s.shift, r.Slices+1)
	kept := int64(copy(more.counts[shift:], old))
	clear(more.counts[:shift])
	clear(more.counts[shift+kept:])

	added := max(0, min(s.Cost, r.Top-more.counts[0]))
	more.counts[0] += added
	s.Used += added
	s.shift = 0
}
