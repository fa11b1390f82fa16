package meter

// State is what one counter remembers. The zero State is a counter never used.
// It is 40 bytes, so that an entry of the memory store fills one cache line.
type State struct {
	shape int64  // of the rule that last wrote
	at    int64  // when that was
	used  int64  // buckets and fixed window: whole units in use then. Log: the sum of its marks
	part  int64  // smooth buckets: progress towards the next unit, in 1/period of a unit
	extra *extra // nil unless the rule has a gap, slices or a log
}

type extra struct {
	next   int64   // the gap ends
	counts []int64 // by slice, from the slice of State.at backwards
	marks  []mark  // marks[head:] is the log, oldest first, at distinct instants
	head   int
}

// A mark is what was counted at one instant.
type mark struct{ at, count int64 }

func (r *Rule) shape() int64 { return r.Period<<8 | int64(r.Kind.Family()) }

func (s *State) family() byte  { return byte(s.shape) }
func (s *State) period() int64 { return s.shape >> 8 }

func (s *State) more() *extra {
	if s.extra == nil {
		s.extra = new(extra)
	}
	return s.extra
}
