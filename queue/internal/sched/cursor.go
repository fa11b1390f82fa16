package sched

// A cursor is how far a key has got through its backlog since it began to fail,
// so that it tries another job each time.
type cursor struct {
	front    rank   // of the last job tried from the old end
	back     rank   // of the last job tried from the new end
	newest   uint64 // the newest job tried from that end
	fromBack bool   // the last try was not from the old end
}

// waitingTrees returns the trees of a key's waiting jobs.
func (k *key) waitingTrees() [3]tree { return [...]tree{k.urgent, k.deferrable, k.parked} }

// behind returns the key's first waiting job that leaves after the rank, or after none for the zero rank.
func (s *Scheduler) behind(k *key, r rank) (first *job) {
	for _, t := range k.waitingTrees() {
		_, j := s.jobs.skip(t, func(j *job) bool { return r != rank{} && !r.above(j.rank()) })
		first = better(first, j)
	}
	return first
}

// aheadOf returns the key's last waiting job that leaves before the rank, or its very last for the zero rank.
func (s *Scheduler) aheadOf(k *key, r rank) (last *job) {
	for _, t := range k.waitingTrees() {
		j := s.jobs.last(t, func(j *job) bool { return r == rank{} || j.rank().above(r) })
		if last == nil || j != nil && last.outranks(j) {
			last = j
		}
	}
	return last
}

// firstUntried returns a waiting job of a key with a breaker that has not been tried, or nil.
// Tried jobs gather ahead of the cursor, so three looks are enough.
func (s *Scheduler) firstUntried(k *key) *job {
	untried := func(j *job) bool { return j != nil && j.Attempt == 0 }
	if s.keyed.ordered {
		if j := s.inOrder(k); untried(j) {
			return j
		}
		return nil
	}
	if j := s.behind(k, rank{}); untried(j) {
		return j
	}
	if j := s.behind(k, k.breaker.cursor.front); untried(j) {
		return j
	}
	if j := s.aheadOf(k, rank{}); untried(j) {
		return j
	}
	return nil
}

// inDoubt reports whether a key that is not failing should try a fresh job. Only jobs that had
// failed before have just failed, and however many of those follow, they show nothing of the receiver.
func (s *Scheduler) inDoubt(k *key) bool {
	return !k.failing() && k.breaker.failures >= outageFailures-1 && s.firstUntried(k) != nil
}

// triesNewEnd reports whether a key's next try is from the new end of its backlog.
// It alternates between the ends, as bad jobs tend to lie together.
func (s *Scheduler) triesNewEnd(k *key) bool {
	b := k.breaker
	return !b.cursor.fromBack && (b.bothEnds || k.failing() && b.failures >= outageFailures && !s.sendsUntried(k))
}

// afterFailure returns the job that a key with a breaker tries next, or nil to leave that to the usual order.
func (s *Scheduler) afterFailure(k *key) *job {
	c := &k.breaker.cursor
	switch {
	case k.breaker.passed != rank{} && c.fromBack:
		return nil
	case k.breaker.passed != rank{}:
		return s.behind(k, k.breaker.passed)
	case s.sendsUntried(k) || s.inDoubt(k):
		return s.firstUntried(k)
	case !s.triesNewEnd(k):
		if c.front == (rank{}) {
			return nil
		}
		return s.behind(k, c.front)
	}
	last := s.aheadOf(k, rank{})
	if j := s.aheadOf(k, c.back); j != nil && last.seq <= c.newest {
		return j
	}
	return last
}

// moveCursor notes that a key with a breaker is about to try j, which is its next job.
func (s *Scheduler) moveCursor(k *key, j *job) {
	c := &k.breaker.cursor
	switch {
	case k.breaker.passed != rank{}:
		c.fromBack = !c.fromBack
	case s.triesNewEnd(k):
		c.back, c.newest, c.fromBack = j.rank(), max(c.newest, j.seq), true
	case s.sendsUntried(k) && j.rank().above(c.front):
		// An untried job has come in ahead of the cursor, which stays.
	default:
		c.front, c.fromBack = j.rank(), false
	}
}
