package sched

import "github.com/sluice/sluice/queue/internal/record"

// A plan is a release that is written down and not yet handed over.
type plan struct {
	job      *job // nil once the plan has left the lineup
	tag      float64
	turn     turn   // its key's, before this plan
	number   uint64 // rises in the order of planning
	frame    uint64 // holds its record
	deadline int64
	payload  []byte
	loaded   bool

	prev, next *plan
}

// before orders plans as the turns heap orders keys.
func (p *plan) before(other *plan) bool {
	return p.tag < other.tag || p.tag == other.tag && p.turn.joined && !other.turn.joined
}

// A lineup holds the plans in the order in which they are handed over.
type lineup struct {
	front, back *plan
	byJob       map[*job]*plan
	bytes       int64

	// Plans become ready, which is stored and loaded, in the order of planning,
	// so that no job overtakes one of its key whose payload is slow to come.
	made, ready uint64
	// Both in the order of planning, which is also that of the deadlines. Plans
	// that have left are dropped when they reach the front.
	preparing, prepared []*plan
}

func (l *lineup) len() int             { return len(l.byJob) }
func (l *lineup) isReady(p *plan) bool { return p.number <= l.ready }

// insert puts p before the plan at, or at the back if that is nil.
func (l *lineup) insert(p, at *plan) {
	l.made++
	p.number, p.next = l.made, at
	if at == nil {
		p.prev, l.back = l.back, p
	} else {
		p.prev, at.prev = at.prev, p
	}
	if p.prev == nil {
		l.front = p
	} else {
		p.prev.next = p
	}
	l.byJob[p.job] = p
	l.bytes += int64(p.job.payload.Len)
	l.preparing = append(l.preparing, p)
}

// placeOf returns the plan before which p belongs, or nil for the back.
func (l *lineup) placeOf(p *plan) *plan {
	var at *plan
	for other := l.back; other != nil && p.before(other); other = other.prev {
		at = other
	}
	return at
}

// remove takes out j's plan. A job that an earlier owner planned has none.
func (l *lineup) remove(j *job) {
	p := l.byJob[j]
	if p == nil {
		return
	}
	if p.prev == nil {
		l.front = p.next
	} else {
		p.prev.next = p.next
	}
	if p.next == nil {
		l.back = p.prev
	} else {
		p.next.prev = p.prev
	}
	delete(l.byJob, j)
	l.bytes -= int64(j.payload.Len)
	*p = plan{number: p.number}
}

// promote marks as ready the plans that are loaded and stored.
func (l *lineup) promote(stored uint64) {
	for len(l.preparing) > 0 {
		p := l.preparing[0]
		if p.job != nil && (!p.loaded || p.frame > stored) {
			return
		}
		l.ready, l.preparing, l.prepared = p.number, l.preparing[1:], append(l.prepared, p)
	}
}

// firstDeadline returns the earliest deadline of a ready plan. The others are
// left alone: voiding them while appends are stalled would only write more.
func (l *lineup) firstDeadline() int64 {
	for len(l.prepared) > 0 && l.prepared[0].job == nil {
		l.prepared = l.prepared[1:]
	}
	if len(l.prepared) == 0 {
		return Never
	}
	return l.prepared[0].deadline
}

// Load asks fetch for the payload of each planned job that lacks it. fetch
// reports false for one that is not at hand yet, and gives up what it returns.
func (s *Scheduler) Load(fetch func(record.Ref) ([]byte, bool)) {
	for _, p := range s.lineup.preparing {
		if p.job != nil && !p.loaded {
			p.payload, p.loaded = fetch(p.job.payload)
		}
	}
	s.lineup.promote(s.ledger.stored)
}

// Plans returns how many plans have been made, and how many of them, counted
// from the first, no longer wait for the log.
func (s *Scheduler) Plans() (made, ready uint64) { return s.lineup.made, s.lineup.ready }
