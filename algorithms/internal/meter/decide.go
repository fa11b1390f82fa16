package meter

import "math"

// A Step is one counter's part in a call.
type Step struct {
	Rule  *Rule
	Cost  int64 // 0 only looks
	Pool  int   // 1 + the index of the step that is its pool; 0 for none
	State State // updated in place
	Outcome

	part  int64 // State.part, brought forward to At
	shift int64 // slices begun between State.at and At
}

// An Outcome is what became of a step. Its durations start at At, but for
// Retry, which starts at the instant asked for.
type Outcome struct {
	Allowed bool  // by this counter alone
	Spent   bool  // the cost was taken
	At      int64 // the instant asked for, or the counter's last write if that is later
	Used    int64
	Retry   int64
	Reset   int64
	Delay   int64
}

// Decide judges the steps of one call, each on a counter of its own, and spends
// all of their costs or none. It reports whether the call is allowed.
func Decide(steps []Step, now int64) bool { return decide(steps, now, true) }

// Peek is [Decide] with nothing spent or counted.
func Peek(steps []Step, now int64) bool { return decide(steps, now, false) }

func decide(steps []Step, now int64, spend bool) bool {
	for i := range steps {
		steps[i].read(now)
	}
	allowed := true
	for i := range steps {
		s := &steps[i]
		s.judge(s.pool(steps))
		allowed = allowed && (s.Allowed || s.Rule.Shadow)
	}
	if spend {
		for i := range steps {
			steps[i].commit(allowed)
		}
	}
	for i := range steps {
		s := &steps[i]
		s.Reset = s.wait(0)
		if !s.Allowed || s.Cost == 0 {
			s.Retry = s.retry(s.pool(steps), now)
		}
	}
	return allowed
}

// MaxCost is the largest cost that can ever pass.
func (s *Step) MaxCost() int64 {
	if s.Pool != 0 {
		return s.Rule.Top
	}
	return s.Rule.Soft
}

// Expiry is the instant from which the state, after Decide, is as good as none.
func (s *Step) Expiry() int64 { return s.At + max(s.Reset, s.gap()) }

func (s *Step) pool(steps []Step) *Step {
	if s.Pool == 0 {
		return nil
	}
	return &steps[s.Pool-1]
}

// closed reports whether no wait would let the step pass.
func (s *Step) closed() bool { return s.Rule.N == 0 || s.Cost > s.MaxCost() }

func (s *Step) judge(pool *Step) {
	ceiling := s.Rule.Soft
	if pool != nil && pool.Used <= pool.Rule.underHalf() {
		ceiling = s.Rule.Top
	}
	s.Allowed = s.Rule.N != 0 && (s.Cost == 0 || s.Used+s.Cost <= ceiling && s.gap() == 0)
}

func (s *Step) commit(callAllowed bool) {
	r := s.Rule
	switch {
	case s.Cost == 0:
	case s.Allowed && callAllowed:
		if r.Kind == Leaky {
			s.Delay = s.wait(0)
		}
		s.add()
		s.Spent = true
		if r.Gap > 0 {
			s.State.more().next = s.At + r.Gap
		}
	case !s.Allowed && r.CountDenied && !s.closed():
		s.add()
	}
}

// retry is the time from now until the cost, or for a peek one unit, would pass.
func (s *Step) retry(pool *Step, now int64) int64 {
	r, cost := s.Rule, max(s.Cost, 1)
	if s.closed() {
		return r.Period
	}
	until := func(c *Step, wait int64) int64 {
		if wait == 0 {
			return 0
		}
		return c.At + wait - now
	}
	wait := int64(math.MaxInt64)
	if cost <= r.Soft {
		wait = until(s, s.wait(r.Soft-cost))
	}
	if pool != nil {
		wait = min(wait, max(until(s, s.wait(r.Top-cost)), until(pool, pool.wait(pool.Rule.underHalf()))))
	}
	return max(wait, until(s, s.gap()))
}

// gap is what is left of the least time between two allowed requests.
func (s *Step) gap() int64 {
	if s.State.extra == nil {
		return 0
	}
	return max(0, min(s.State.extra.next, s.State.at+s.Rule.Gap)-s.At)
}

// read sets At and Used.
func (s *Step) read(now int64) {
	r := s.Rule
	if s.State.family() != r.Kind.Family() {
		s.State = State{}
	}
	s.At = max(now, s.State.at)
	if s.State.shape == 0 || r.N == 0 {
		return
	}
	switch r.Kind {
	case Smooth, Leaky:
		s.readSmooth()
	case Interval, Fixed:
		s.readStepped()
	case Log:
		s.readLog()
	case Sliced:
		s.readSliced()
	}
}

// wait is the time from At until Used is at most level.
func (s *Step) wait(level int64) int64 {
	if s.Used <= level {
		return 0
	}
	switch s.Rule.Kind {
	case Smooth, Leaky:
		return s.Rule.drainTime(s.Used-level, s.part)
	case Interval, Fixed:
		return s.waitStepped(level)
	case Log:
		return s.waitLog(level)
	default:
		return s.waitSliced(level)
	}
}

// add counts the cost at At. Denied attempts never take a count past Top.
func (s *Step) add() {
	switch s.Rule.Kind {
	case Log:
		s.addLog()
	case Sliced:
		s.addSliced()
	default:
		s.Used = min(s.Used+s.Cost, s.Rule.Top)
		s.State.used, s.State.part = s.Used, s.part
	}
	s.State.shape, s.State.at = s.Rule.shape(), s.At
}
