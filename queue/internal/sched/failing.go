package sched

import (
	"github.com/sluice/sluice/queue/internal/ordered"
)

// Failing keys take no turns. They wait in a line of their own, which gets what
// healthy keys leave and, while those have work, at most a tenth of the pace. So
// what they cost the others does not depend on how many they are.
const (
	// failingGap is how many jobs' worth of the pace lies between two tries from that line.
	failingGap = 11
	// In an outage the time between two probes is its age divided by this, or by
	// half the number of failing keys if that is more, and at most lastProbe.
	outageProbes = 200
)

// failingLine holds the failing keys that could release a job, and what they have used.
type failingLine struct {
	// hopeful holds the keys whose failures may be the fault of their jobs, and probes the rest.
	// The two take tries in turn, so that a key which has been mended is found however busy the hopeful are.
	hopeful, probes ordered.SlabHeap[int8, key]
	probeNext       bool
	// open holds the jobs planned or active from this line: true for those that took one of its own places.
	open   map[ordered.Slot]bool
	places int // how many of those are true
	count  int // failing keys that have work, in the line or not

	lastAt  int64   // when the last try was planned
	shareAt int64   // when the line's share of the pace allows the next
	owed    float64 // the turns that healthy keys get before the next, by size
	// credit counts tries that succeeded, and so wasted nothing. Each lets one
	// more out, which is how the line speeds up once its keys have recovered.
	credit int

	untried     int  // first tries that have failed since the last success of any key
	retryWorked bool // that success was of a job which had failed before
	stamps      uint64
	newest      newestFirst
}

func (f *failingLine) len() int { return f.hopeful.Len() + f.probes.Len() }

func (f *failingLine) remove(k *key) {
	f.hopeful.Remove(k.slot)
	f.probes.Remove(k.slot)
}

func (f *failingLine) stamp() uint64 {
	f.stamps++
	return f.stamps
}

func (f *failingLine) creditSuccess(j *job) {
	if _, fromLine := f.open[j.slot]; fromLine {
		f.credit = min(f.credit+1, f.len())
	}
}

// close forgets a job that is no longer planned or active.
func (f *failingLine) close(j *job) {
	if f.open[j.slot] {
		f.places--
	}
	delete(f.open, j.slot)
}

// joinFailingLine places a key by its chances. One that has only just begun to
// fail has most likely met a bad job, so it must not wait behind the hopeless.
func (s *Scheduler) joinFailingLine(k *key) {
	switch f, b := &s.failing, k.breaker; {
	case b.failures < outageFailures:
		f.probes.Remove(k.slot)
		f.hopeful.Set(k.slot, 0, ^b.began)
	case s.sendsUntried(k):
		f.probes.Remove(k.slot)
		f.hopeful.Set(k.slot, 1, b.tried)
	default:
		f.hopeful.Remove(k.slot)
		f.probes.Set(k.slot, 0, max(b.tried, b.began))
	}
}

// mayUseLeftovers reports whether a failing key may take the pace that healthy keys leave.
func (s *Scheduler) mayUseLeftovers(k *key) bool {
	return s.sendsUntried(k) || !k.strain.Probing && s.head.Strain.Failures < outageFailures
}

// hasFailingPlace reports whether the line has a place of its own for k, of which it has a tenth of max_in_flight.
func (s *Scheduler) hasFailingPlace(k *key) bool {
	return k.inFlight() == 0 && s.failing.places < max(1, s.limits.maxInFlight/10)
}

// nextFailing returns the key of the line that tries next, and the instant from which it may plan that try.
func (s *Scheduler) nextFailing() (k *key, opensAt int64) {
	hopeful, _ := s.failing.hopeful.First()
	probe, _ := s.failing.probes.First()
	hopefulAt, probeAt := max(s.failingOpensAt(hopeful), s.now), max(s.failingOpensAt(probe), s.now)
	if probeAt < hopefulAt || probeAt == hopefulAt && s.failing.probeNext {
		return probe, probeAt
	}
	return hopeful, hopefulAt
}

// failingOpensAt returns the instant from which a key at the front of the line may plan a try. k may be nil.
func (s *Scheduler) failingOpensAt(k *key) int64 {
	f := &s.failing
	if k == nil {
		return Never
	}
	leftovers := s.mayUseLeftovers(k)
	hopeful := leftovers || f.credit > 0 || k.breaker.failures < outageFailures
	if !s.hasFailingPlace(k) && (!hopeful || s.halfFull()) {
		return Never
	}
	at := f.shareAt
	switch {
	case f.credit > 0:
		return 0
	case leftovers && s.healthy == 0:
		noBurst := s.limits // which is kept for healthy keys
		noBurst.burst = 1
		return s.paces().openAfterPlanned(&noBurst, s.now, &s.tally) - s.ahead
	case f.owed > 0 && s.turns.Len() > 0:
		return Never
	case s.healthy == 0 || s.head.Strain.Probing:
		at = s.slowedOpensAt()
	}
	if !leftovers && s.inOutage() {
		at = max(at, f.lastAt+min(lastProbe, (f.lastAt-s.head.Strain.Since)/int64(max(outageProbes, f.count/2))))
	}
	return at
}

// slowedOpensAt returns when a tenth of the pace allows the next try, or sooner where that would be very slow.
func (s *Scheduler) slowedOpensAt() int64 { return min(s.failing.shareAt, s.failing.lastAt+lastProbe) }

// turnsOpenAt returns the instant from which a key that is not failing may plan a job.
func (s *Scheduler) turnsOpenAt() int64 {
	switch {
	case s.turns.Len() == 0:
		return Never
	case s.head.Strain.Probing:
		return s.slowedOpensAt()
	}
	return 0
}

// nextPlan returns the plan that comes next, or nil. room says that the lineup
// has room for it at the back; without, it can only overtake.
func (s *Scheduler) nextPlan(room bool) *plan {
	first, tag := s.turns.First()
	if k, opensAt := s.nextFailing(); room && opensAt <= s.now {
		if back := s.lineup.back; first == nil && back != nil {
			tag = back.tag
		}
		return &plan{key: k, tag: max(tag, s.virtual), failing: true, yields: s.healthy == 0 || k.planned > 0}
	}
	if s.turnsOpenAt() > s.now {
		return nil
	}
	if s.head.Strain.Probing && s.failing.newest.next {
		if k := s.newestInTurns(); k != nil {
			return &plan{key: k, tag: tag}
		}
	}
	return &plan{key: first, tag: tag}
}

// chargeFailing accounts for a plan that is being made, before its job moves.
func (s *Scheduler) chargeFailing(p *plan) {
	f, j, k := &s.failing, p.job, p.key
	size := s.sizeOf(j)
	if !p.failing {
		f.owed -= size
		if s.head.Strain.Probing {
			s.chargeFailingShare(j)
			f.newest.next = !f.newest.next
		}
		return
	}
	own := s.hasFailingPlace(k)
	f.open[j.slot] = own
	if own {
		f.places++
	}
	k.breaker.tried, f.probeNext = f.stamp(), k.probesAt == 0
	if f.credit > 0 {
		f.credit--
		return
	}
	// What healthy keys leave is not part of the share, which the probes would otherwise never get.
	if s.healthy > 0 || !s.mayUseLeftovers(k) {
		s.chargeFailingShare(j)
	}
	f.owed = (failingGap - 1) * size
}

func (s *Scheduler) chargeFailingShare(j *job) {
	f := &s.failing
	var gap int64
	if r := s.limits.rate; !r.IsZero() {
		gap = timeFor(r, failingGap)
	}
	if r := s.limits.costRate; !r.IsZero() {
		gap = max(gap, timeFor(r, failingGap*j.cost))
	}
	f.lastAt, f.shareAt = s.now, min(max(f.shareAt, s.now-min(catchUp, gap/failingGap)), s.now)+gap
}

// newestFirst lets a queue that has slowed down try its keys from both ends.
type newestFirst struct {
	next    bool   // the next try is from the newest end
	below   uint64 // the jobs from here on have been looked at
	lastSeq uint64 // the newest job when that look began
}

// newestInTurns returns the key of the newest job that waits for its turn, or nil if a bounded search finds none.
func (s *Scheduler) newestInTurns() *key {
	n := &s.failing.newest
	if n.lastSeq != s.head.LastSeq {
		n.below, n.lastSeq = s.head.LastSeq+1, s.head.LastSeq
	}
	seen := 0
	for j := range s.jobs.Before(n.below) {
		if k := s.keyOf(j); j.waiting() && k.turnsAt != 0 {
			return k
		}
		n.below, seen = j.seq, seen+1
		if seen == stepLimit {
			return nil
		}
	}
	n.lastSeq = 0
	return nil
}
