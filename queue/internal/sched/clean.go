package sched

import (
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

// One step of cleaning reads, and gives up, at most about this much.
const (
	cleanReadFrames = 256
	cleanReadBytes  = 2 * units.MiB
	cleanPurgeBytes = 16 * units.MiB
)

// A step of cleaning is: ask [Scheduler.Oldest] which frames to read, pass each
// to [Scheduler.Evacuate], call [Scheduler.RaiseFloor], wait until all that is
// stored, purge the log below the floor, and call [Scheduler.Purged].

// Usage returns the size of the log, and about how much of that is live.
func (s *Scheduler) Usage() (size, live int64) { return s.ledger.size, s.ledger.live }

// Floor returns the oldest frame that may still be needed.
func (s *Scheduler) Floor() uint64 { return s.head.Floor }

// Oldest returns the frames of the next step that still hold something live,
// and the frame at which that step ends.
func (s *Scheduler) Oldest() (inhabited []uint64, end uint64) {
	l := &s.ledger
	var read, purged int64
	for end = l.first; end <= l.stored && len(inhabited) < cleanReadFrames && read < cleanReadBytes && purged < cleanPurgeBytes; end++ {
		use := l.use(end)
		if purged += int64(use.size); use.residents > 0 {
			inhabited = append(inhabited, end)
			read += int64(use.size)
		}
	}
	return inhabited, end
}

// Evacuate writes again, as it is now, everything that lives in a stored frame.
func (s *Scheduler) Evacuate(f record.Frame) error {
	_, err := f.Visit(evacuator{Scheduler: s, frame: f})
	return err
}

// RaiseFloor writes that the log's leading frames with nothing live in them, up
// to end, are no longer needed. It returns the first frame that still is.
func (s *Scheduler) RaiseFloor(end uint64) uint64 {
	floor := s.ledger.first
	for floor < end && s.ledger.use(floor).residents == 0 {
		floor++
	}
	s.head.Floor = max(s.head.Floor, floor)
	s.log.Head(&s.head)
	s.saveQueuePause()
	return floor
}

// Restate writes the queue's head again, as it is.
func (s *Scheduler) Restate() { s.log.Head(&s.head) }

// An evacuator copies the records of a frame that are the latest of their kind.
type evacuator struct {
	*Scheduler
	frame record.Frame
}

func (e evacuator) Job(old record.Job) {
	j := e.jobs.Get(old.Seq)
	if j == nil || j.payload.Frame != e.frame.Seq {
		return
	}
	payload, _ := j.payload.In(e.frame.Data)
	moved := e.log.Job(new(e.recordOf(j)), payload)
	e.ledger.rehome(j.payload.Frame, moved.Frame)
	j.payload = moved
	e.saveDue(j)
}

func (e evacuator) Note(seq uint64, kind record.NoteKind, at record.Ref) {
	if j := e.jobs.Get(seq); j != nil && e.notes[j.slot][kind] == at {
		note, _ := at.In(e.frame.Data)
		e.note(j, kind, note)
	}
}

func (e evacuator) Key(frame uint64, old record.Key) {
	slot, held := e.keys.Get(old.Name)
	k := e.keyring.At(slot)
	switch {
	case !held || k.home != frame:
	case k.idleAt() > e.now || k.failing() || e.giveUps.keys[slot] != record.PauseClock{}:
		e.saveKey(k)
	default:
		e.rehomeKey(k, 0)
	}
}

func (e evacuator) Idempotency(frame uint64, old record.Idempotency) {
	if entry := e.idempotency.bySeq.Get(old.Seq); entry != nil && entry.home == frame {
		e.applyIdempotency(e.log.Idempotency(&entry.Idempotency), &entry.Idempotency)
	}
}

// The head is written anew by RaiseFloor, and the rest only amend other records.

func (evacuator) Head(record.Head)           {}
func (evacuator) Move(uint64, record.Status) {}
func (evacuator) Forget(uint64, queue.State) {}
func (evacuator) DropIdempotency(uint64)     {}
