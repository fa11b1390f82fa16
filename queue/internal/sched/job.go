package sched

import (
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
	"github.com/sluice/sluice/queue/internal/record"
)

// heldOverhead is charged to a job against max_bytes, for its memory.
const heldOverhead = 128

// A job is an index entry. Its bytes stay in the log. It holds no pointer, so
// that the garbage collector need not read a deep backlog's entries.
type job struct {
	record.Status
	seq     uint64
	cost    int64
	created int64
	// payload's frame holds the job's whole record, also once a finished job has dropped its bytes.
	payload record.Ref

	slot        ordered.Slot // its own, in Scheduler.jobs
	key         ordered.Slot // in Scheduler.keyring
	left, right ordered.Slot // in the tree that its status names
	size        int32
	expiringAt  int32
}

func (s *Scheduler) keyOf(j *job) *key { return s.keyring.At(j.key) }

func (j *job) is(flag record.Flags) bool { return j.Flags&flag != 0 }
func (j *job) waiting() bool             { return j.State == queue.Queued || j.State == queue.Parked }
func (j *job) finished() bool            { return j.State.Ended() && j.State != queue.Dead }

// mayExpire reports whether the job's TTL applies: it has one and has not started.
func (j *job) mayExpire() bool { return j.Expires != 0 && j.Attempt == 0 }

// A rank orders the waiting jobs of a key.
type rank struct {
	seq      uint64
	priority queue.Priority
}

func (r rank) above(other rank) bool {
	if r.priority != other.priority {
		return r.priority > other.priority
	}
	return r.seq < other.seq
}

func (j *job) rank() rank               { return rank{j.seq, j.Priority} }
func (j *job) outranks(other *job) bool { return j.rank().above(other.rank()) }

// sizes returns what j counts against max_bytes, and about what it takes in the
// log. A finished job counts only its notes, since keep.finished_count bounds the rest.
func (s *Scheduler) sizes(j *job) (held, live int64) {
	notes, noted := s.notes[j.slot]
	name := int64(len(s.keyOf(j).name))
	held = int64(j.payload.Len) + int64(notes[record.Result].Len) + int64(notes[record.LastError].Len)
	if live = held + name + jobBytes; noted {
		live += notesBytes
	}
	if !j.finished() {
		held += name + heldOverhead
	}
	return held, live
}

func (s *Scheduler) recordOf(j *job) record.Job {
	return record.Job{
		Status: j.Status, Seq: j.seq, Key: s.keyOf(j).name, Cost: j.cost, Created: j.created,
		Payload: j.payload, Notes: s.notes[j.slot],
	}
}

// A tally sums up the jobs of a queue or of a key.
type tally struct {
	states      [queue.Cancelled + 1]int32
	inPark      int32 // parked and delayed jobs that have not been tried
	planned     int32
	plannedCost int64
	waitingCost int64
	bytes       int64
	resultBytes int64 // those of bytes that belong to finished jobs
}

func (t *tally) add(j *job, held int64, sign int32) {
	t.states[j.State] += sign
	t.bytes += int64(sign) * held
	if j.finished() {
		t.resultBytes += int64(sign) * held
	}
	if j.Attempt == 0 && (j.State == queue.Parked || j.State == queue.Scheduled) {
		t.inPark += sign
	}
	if j.waiting() {
		t.waitingCost += int64(sign) * j.cost
	}
	if j.is(record.Planned) {
		t.planned += sign
		t.plannedCost += int64(sign) * j.cost
	}
}

func (t *tally) count(state queue.State) int { return int(t.states[state]) }
func (t *tally) waiting() int                { return t.count(queue.Queued) + t.count(queue.Parked) }
func (t *tally) inFlight() int               { return t.count(queue.Active) + int(t.planned) }
func (t *tally) empty() bool                 { return t.states == tally{}.states }

func (t *tally) counts() queue.Counts {
	return queue.Counts{
		Queued: t.count(queue.Queued), Parked: t.count(queue.Parked), Scheduled: t.count(queue.Scheduled),
		Active: t.count(queue.Active), Dead: t.count(queue.Dead),
	}
}

// treeOf returns the tree that holds j. A planned job is in the lineup instead.
func (s *Scheduler) treeOf(j *job) *tree {
	switch {
	case j.is(record.Planned):
		return nil
	case j.State == queue.Queued && j.is(record.Deferrable):
		return &s.keyOf(j).deferrable
	case j.State == queue.Queued:
		return &s.keyOf(j).urgent
	case j.State == queue.Parked:
		return &s.keyOf(j).parked
	case j.State == queue.Scheduled:
		return &s.scheduled
	case j.State == queue.Active:
		return &s.active
	case j.State == queue.Dead:
		return &s.dead
	default:
		return &s.finished
	}
}

// link enters j in every index and sum that its status calls for. Whatever
// changes a job does so between unlink and link.
func (s *Scheduler) link(j *job) {
	s.account(j, +1)
	if t := s.treeOf(j); t != nil {
		s.jobs.insert(t, j)
	}
	if j.waiting() && j.mayExpire() && !j.is(record.Planned) {
		s.expiring.Set(j.slot, j.Expires, j.seq)
	}
	if j.is(record.HoldsKey) {
		s.keyOf(j).holder = j.slot
	}
	if s.giveUps.due.Len() > 0 {
		s.followJob(j)
	}
}

func (s *Scheduler) unlink(j *job) {
	s.account(j, -1)
	if t := s.treeOf(j); t != nil {
		s.jobs.remove(t, j)
	} else {
		s.lineup.remove(j)
	}
	s.expiring.Remove(j.slot)
	if k := s.keyOf(j); k.holder == j.slot {
		k.holder = 0
	}
}

func (s *Scheduler) account(j *job, sign int32) {
	held, live := s.sizes(j)
	s.tally.add(j, held, sign)
	s.keyOf(j).add(j, held, sign)
	s.bytes[j.State] += int64(sign) * held
	s.ledger.live += int64(sign) * live
}

// move gives j a new status and writes that down.
func (s *Scheduler) move(j *job, status record.Status) {
	s.log.Move(j.seq, &status)
	s.applyMove(j, status)
	s.refresh(s.keyOf(j))
}

// note stores a job's result or last error.
func (s *Scheduler) note(j *job, kind record.NoteKind, data []byte) {
	s.applyNote(j, kind, s.log.Note(j.seq, kind, data))
}

// end moves j to one of the four ends.
func (s *Scheduler) end(j *job, state queue.State) { s.endAs(j, j.Status, state) }

// endAs is end with other changes to the job's status.
func (s *Scheduler) endAs(j *job, status record.Status, state queue.State) {
	if p := s.lineup.byJob[j]; p != nil {
		s.keyOf(j).start -= p.share // it never had that turn
	}
	s.stopWaitingFor(j)
	status.State, status.At = state, s.now
	status.Flags &= record.Deferrable
	s.move(j, status)
	s.counters.Ended[state]++
	if s.OnEnd != nil {
		s.OnEnd(j.seq)
	}
}
