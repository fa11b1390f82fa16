package sched

import (
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

// Restore applies the next stored frame. Its error is a *[record.UnreadableError].
func (s *Scheduler) Restore(f record.Frame) (record.Header, error) {
	if s.ledger.first == 0 {
		s.ledger.start(f.Seq)
	}
	if want := s.ledger.stored + 1; f.Seq != want {
		return record.Header{}, record.Missing(want)
	}
	h, err := f.Visit(restorer{s})
	if err == nil && f.Version() > record.Plain {
		s.extendedAt = f.Seq
	}
	s.Stored(f)
	return h, err
}

// TakeOver ends restoring and begins an epoch: from here on the scheduler
// writes to log, whose first frame must follow the last one restored. secret is
// used only if the queue is new. The error is a *[record.UnreadableError].
func (s *Scheduler) TakeOver(now int64, log *record.Writer, secret [16]byte) error {
	if s.ledger.first == 0 {
		s.ledger.start(1)
		s.head = record.Head{Secret: secret, Floor: 1}
	}
	if s.ledger.first > s.head.Floor {
		return record.Missing(s.ledger.first - 1)
	}
	if log.Last() != s.ledger.stored {
		return record.Missing(s.ledger.stored + 1)
	}
	s.now, s.log = now, log
	s.resumeClimbs()
	s.fitQueueBreaker()

	var doubtful []*job
	for j := range s.jobs.After(0) {
		if j.is(record.Planned) || j.State == queue.Active && !j.is(record.Unsure) && !s.head.Closed {
			doubtful = append(doubtful, j)
		}
	}
	// The paces come first. Should this owner stop halfway, the next one finds
	// some plans again and charges them twice, which is the safe way to be wrong.
	latest := s.head.PlannedUntil
	s.setPaces(s.paces().charged(&s.limits, latest, int64(s.tally.planned), s.tally.plannedCost))
	s.head.Closed = false
	s.log.Head(&s.head)
	for _, k := range s.allKeys() {
		if k.planned > 0 && k.limits.paced() {
			k.paces = k.paces.charged(k.limits, latest, int64(k.planned), k.plannedCost)
			s.saveKey(k)
		}
		s.fitKeyBreaker(k)
		s.refresh(k)
	}
	for _, j := range doubtful {
		status := j.Status
		if j.is(record.Planned) {
			status = s.leased(j, latest)
		}
		status.Flags |= record.Unsure
		s.move(j, status)
	}
	s.fitGiveUps()
	return nil
}

// Close writes that this owner hands nothing more over, so that the next one
// need not doubt what it finds. No command may follow.
func (s *Scheduler) Close() {
	s.void(func(*plan) bool { return true })
	s.head.Closed = true
	s.log.Head(&s.head)
}
