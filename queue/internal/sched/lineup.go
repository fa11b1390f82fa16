package sched

import (
	"slices"

	"github.com/sluice/sluice/queue/internal/ordered"
	"github.com/sluice/sluice/queue/internal/record"
)

// A plan is a release that is written down and not yet handed over.
type plan struct {
	job      *job // nil once the plan has left the lineup
	key      *key
	tag      float64
	share    float64 // what it added to its key's start
	turn     turn    // its key's, before this plan
	number   uint64  // rises in the order of planning
	frame    uint64  // holds its record
	deadline int64
	payload  []byte
	grant    *Grant // of its budgets, once it has one
	loaded   bool
	vouched  bool // for a plan made out of turn, or is one
	earlyAt  int32

	failing bool    // it is from the line of failing keys
	yields  bool    // and takes only what healthy keys leave, so their plans pass it
	cursor  *cursor // its key's before this plan, if the plan moved it

	prev, next *plan
}

// goesBefore orders a new plan as the turns heap orders keys, but never ahead of one of its own key.
func (p *plan) goesBefore(other *plan) bool {
	if p.yields || other.yields {
		return p.key != other.key && !p.yields
	}
	return p.key != other.key && (p.tag < other.tag || p.tag == other.tag && p.turn.joined && !other.turn.joined)
}

// A lineup holds the plans in the order in which they are handed over.
type lineup struct {
	front, back *plan
	byJob       map[*job]*plan
	bytes       int64

	early     ordered.Heap[int64, *plan] // those that wait for their key, by when it opens
	earlyCost int64

	// Plans become ready, which is stored and loaded, in the order of planning,
	// so that no job overtakes one of its key whose payload is slow to come.
	made, ready uint64
	readyLen    int // the ready plans that have not left
	// Both in the order of planning, which is also that of the deadlines. Plans
	// that have left are dropped when they reach the front.
	preparing, prepared []*plan

	granted []*plan  // those with a grant, and some that had one
	round   uint64   // rises when all grants are revoked
	unused  []func() // the refunds that are due
}

func newLineup() lineup {
	return lineup{byJob: make(map[*job]*plan), early: ordered.NewHeap[int64](func(p *plan) *int32 { return &p.earlyAt })}
}

func (l *lineup) len() int             { return len(l.byJob) }
func (l *lineup) isReady(p *plan) bool { return p.number <= l.ready }

// readyPlans yields those in order, and spares itself the thousands behind them that may be waiting for the log.
func (l *lineup) readyPlans(yield func(*plan) bool) {
	for p, left := l.front, l.readyLen; left > 0; p = p.next {
		if l.isReady(p) {
			if left--; !yield(p) {
				return
			}
		}
	}
}

// insert puts p before the plan at, or at the back if that is nil.
func (l *lineup) insert(p, at *plan) {
	l.made++
	p.number = l.made
	l.link(p, at)
	l.byJob[p.job] = p
	l.bytes += int64(p.job.payload.Len)
	l.preparing = append(l.preparing, p)
}

func (l *lineup) link(p, at *plan) {
	if p.next = at; at == nil {
		p.prev, l.back = l.back, p
	} else {
		p.prev, at.prev = at.prev, p
	}
	if p.prev == nil {
		l.front = p
	} else {
		p.prev.next = p
	}
}

func (l *lineup) unlink(p *plan) {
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
}

// stepBack moves p, and each plan of its key behind it, to the place of the
// key's next. The last gets a new place, by the given tag.
func (l *lineup) stepBack(p *plan, tag float64) {
	for other := p.next; other != nil; other = other.next {
		if other.key == p.key {
			l.unlink(p)
			l.link(p, other)
			p.tag, p = other.tag, other
		}
	}
	l.unlink(p)
	p.tag = tag
	l.link(p, l.placeOf(p))
}

// placeOf returns the plan before which p belongs, or nil for the back.
func (l *lineup) placeOf(p *plan) *plan {
	var at *plan
	for other := l.back; other != nil && p.goesBefore(other); other = other.prev {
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
	if l.isReady(p) {
		l.readyLen--
	}
	l.unlink(p)
	l.unmarkEarly(p)
	l.dropGrant(p)
	delete(l.byJob, j)
	l.bytes -= int64(j.payload.Len)
	*p = plan{number: p.number}
}

func (l *lineup) markEarly(p *plan, opens int64) {
	l.early.Set(p, opens, 0)
	l.earlyCost += p.job.cost
}

func (l *lineup) unmarkEarly(p *plan) {
	if p.earlyAt != 0 {
		l.early.Remove(p)
		l.earlyCost -= p.job.cost
	}
}

// ripen unmarks the early plans whose time has come.
func (l *lineup) ripen(now int64) {
	for p, opens := l.early.First(); p != nil && opens <= now; p, opens = l.early.First() {
		l.unmarkEarly(p)
	}
}

// promote marks as ready the plans that are loaded and stored.
func (l *lineup) promote(stored uint64) {
	for len(l.preparing) > 0 {
		p := l.preparing[0]
		if p.job != nil && (!p.loaded || p.frame > stored) {
			return
		}
		if p.job != nil {
			l.readyLen++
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

// readAhead is how many frames Load finds missing before it stops. Plans become
// ready in order, so looking further on every call would only cost time.
const readAhead = 32

// Load asks fetch for the payloads of the first planned jobs that lack theirs.
// fetch gives up what it returns. It reports false for one whose frame is not at
// hand yet, and Load must be called again when that frame is.
func (s *Scheduler) Load(fetch func(record.Ref) ([]byte, bool)) {
	missing := make([]uint64, 0, readAhead)
	for _, p := range s.lineup.preparing {
		if p.job == nil || p.loaded || slices.Contains(missing, p.job.payload.Frame) {
			continue
		}
		if p.payload, p.loaded = fetch(p.job.payload); !p.loaded {
			if missing = append(missing, p.job.payload.Frame); len(missing) == readAhead {
				break
			}
		}
	}
	s.lineup.promote(s.ledger.stored)
}

// Plans returns how many plans have been made, and how many of them, counted
// from the first, no longer wait for the log.
func (s *Scheduler) Plans() (made, ready uint64) { return s.lineup.made, s.lineup.ready }
