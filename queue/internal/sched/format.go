package sched

import "github.com/sluice/sluice/queue/internal/record"

// SetReaders says which frame version all that may come to read the log can read.
// Until it is called, that is the newest.
func (s *Scheduler) SetReaders(version int) {
	could := s.mayExtend()
	s.readers = version
	if s.log == nil || could || !s.mayExtend() {
		return
	}
	// What was held back is written now.
	s.saveQueuePause()
	for slot := range s.giveUps.keys {
		s.saveKey(s.keyring.At(slot))
	}
	s.fitGiveUps()
}

// Format returns the frame version that a reader of the log needs.
func (s *Scheduler) Format() int {
	if s.extendedAt != 0 && s.extendedAt >= s.ledger.first {
		return record.Extended
	}
	return record.Plain
}

// mayExtend reports whether extension records may be written. Once the log has
// one, holding more back would let in no reader, and would leave those stale.
func (s *Scheduler) mayExtend() bool { return max(s.readers, s.Format()) >= record.Extended }
