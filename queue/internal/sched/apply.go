package sched

import (
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
	"github.com/sluice/sluice/queue/internal/record"
)

// Stored state changes only in the functions named apply, whether the record
// has just been written or is being read back.

func (s *Scheduler) applyJob(rec *record.Job) *job {
	j := s.jobs.Get(rec.Seq)
	if j == nil {
		slot := s.jobs.Add(rec.Seq)
		j = s.jobs.At(slot)
		*j = job{seq: rec.Seq, slot: slot, key: s.keyNamed(rec.Key).slot, cost: rec.Cost, created: rec.Created}
		s.head.LastSeq = max(s.head.LastSeq, rec.Seq)
	} else {
		s.unlink(j)
	}
	s.ledger.rehome(j.payload.Frame, rec.Payload.Frame)
	j.Status, j.payload = rec.Status, rec.Payload
	s.setNotes(j, rec.Notes)
	s.link(j)
	return j
}

func (s *Scheduler) applyMove(j *job, status record.Status) {
	if status.State != queue.Active {
		if len(s.failing.open) > 0 && status.Flags&record.Planned == 0 {
			s.failing.close(j)
		}
		if j.State == queue.Active {
			s.keyOf(j).window.closeRequest(j)
		}
	}
	s.unlink(j)
	if j.Status = status; j.finished() {
		j.payload = record.Ref{Frame: j.payload.Frame}
	}
	s.link(j)
}

func (s *Scheduler) applyNote(j *job, kind record.NoteKind, at record.Ref) {
	notes := s.notes[j.slot]
	notes[kind] = at
	s.account(j, -1)
	s.setNotes(j, notes)
	s.account(j, +1)
}

func (s *Scheduler) setNotes(j *job, notes record.Notes) {
	for kind, old := range s.notes[j.slot] {
		s.ledger.rehome(old.Frame, notes[kind].Frame)
	}
	if notes != (record.Notes{}) {
		if s.notes == nil {
			s.notes = make(map[ordered.Slot]record.Notes)
		}
		s.notes[j.slot] = notes
	} else if delete(s.notes, j.slot); len(s.notes) == 0 {
		s.notes = nil
	}
}

func (s *Scheduler) applyForget(seq uint64, end queue.State) {
	if e := s.idempotency.bySeq.Get(seq); e != nil {
		e.End = end
	}
	if j := s.jobs.Get(seq); j != nil {
		s.unlink(j)
		s.dropDue(j)
		s.setNotes(j, record.Notes{})
		s.ledger.rehome(j.payload.Frame, 0)
		s.jobs.Remove(seq)
	}
}

// applyControls sets what an operator may set on a key.
func (s *Scheduler) applyControls(k *key, paused bool, o queue.Override) {
	if k.pinned() {
		s.pinned--
	}
	k.paused, k.limits = paused, s.keyed.of(k.name, o)
	if k.pinned() {
		s.pinned++
	}
}

// restorer applies the records of stored frames.
type restorer struct{ *Scheduler }

func (r restorer) Head(h record.Head) {
	r.head = h
	r.limits = queueLimits(&r.cfg).overridden(h.Override)
}

func (r restorer) Key(frame uint64, rec record.Key) {
	k := r.keyNamed(rec.Name)
	k.paces, k.restUntil = paces{jobs: rec.Jobs, cost: rec.Cost}, rec.RestUntil
	k.strain = rec.Strain
	r.restoreBreaker(k)
	r.applyControls(k, rec.Paused, rec.Override)
	r.rehomeKey(k, frame)
}

func (r restorer) Job(rec record.Job) { r.applyJob(&rec) }

func (r restorer) Move(seq uint64, status record.Status) {
	if j := r.jobs.Get(seq); j != nil {
		r.applyMove(j, status)
	}
}

func (r restorer) Note(seq uint64, kind record.NoteKind, at record.Ref) {
	if j := r.jobs.Get(seq); j != nil {
		r.applyNote(j, kind, at)
	}
}

func (r restorer) Forget(seq uint64, end queue.State) { r.applyForget(seq, end) }

func (r restorer) Idempotency(frame uint64, e record.Idempotency) { r.applyIdempotency(frame, &e) }

func (r restorer) DropIdempotency(seq uint64) {
	if e := r.idempotency.bySeq.Get(seq); e != nil {
		r.applyDropIdempotency(e)
	}
}
