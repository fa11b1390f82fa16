package sched

import "github.com/sluice/sluice/queue/internal/record"

// messageOverhead is about what JetStream stores beside each frame.
const messageOverhead = 128

// The sizes of records beside their keys, payloads and notes. They err high,
// so that a log with nothing dead in it never looks worth cleaning.
const (
	jobBytes         = 64
	notesBytes       = 56
	keyBytes         = 100
	idempotencyBytes = 48
	dueBytes         = 24
)

// A ledger knows, for each frame of the log, its size and how many jobs, notes,
// keys and idempotency entries have their latest whole record in it.
type ledger struct {
	first  uint64 // the oldest frame in the log
	stored uint64 // the newest frame known to be stored
	frames []frameUse
	size   int64 // of the stored frames
	live   int64 // about what a log with nothing dead in it would take
}

type frameUse struct {
	size      uint32
	residents int32
}

func (l *ledger) start(first uint64) { l.first, l.stored = first, first-1 }

func (l *ledger) use(frame uint64) *frameUse {
	for frame-l.first >= uint64(len(l.frames)) {
		l.frames = append(l.frames, frameUse{})
	}
	return &l.frames[frame-l.first]
}

// rehome moves one resident between frames, either of which may be 0 for none.
// A restored job can name a note in a frame that is gone; the note's copy follows.
func (l *ledger) rehome(from, to uint64) {
	if from >= l.first {
		l.use(from).residents--
	}
	if to >= l.first {
		l.use(to).residents++
	}
}

func (s *Scheduler) rehomeKey(k *key, frame uint64) {
	size := int64(len(k.name)) + keyBytes
	if k.home != 0 {
		s.ledger.live -= size
	}
	if frame != 0 {
		s.ledger.live += size
	}
	s.ledger.rehome(k.home, frame)
	k.home = frame
}

// Stored tells the scheduler that the next frame is in the log.
func (s *Scheduler) Stored(f record.Frame) {
	size := uint32(len(f.Data)) + messageOverhead
	s.ledger.use(f.Seq).size = size
	s.ledger.size += int64(size)
	s.ledger.stored = f.Seq
	s.lineup.promote(f.Seq)
}

// Purged tells the scheduler that the frames before floor are gone from the log.
func (s *Scheduler) Purged(floor uint64) {
	l := &s.ledger
	for _, f := range l.frames[:floor-l.first] {
		l.size -= int64(f.size)
	}
	l.frames, l.first = l.frames[floor-l.first:], floor
}
