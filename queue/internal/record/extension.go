package record

import "encoding/binary"

// An extension record is a kind, a length, and that many bytes. A reader skips
// a kind that it does not know, and the bytes after the fields that it does know,
// so a later release can store more without locking this one out. Such a reader
// drops what it skipped when it cleans the log. Whatever must not be dropped
// needs a new frame version instead.

// The kinds of extension record. These values are stored, so they never change.
const (
	kindDue        = 1
	kindQueuePause = 2
	kindKeyPause   = 3
	kindDropClocks = 4
)

// A PauseClock adds up the time for which a queue or a key has been paused.
type PauseClock struct {
	Total int64 // of the pauses that have ended
	Since int64 // when the pause under way began; 0 for none
}

// A ClockVisitor is a [Visitor] that is also given the records for retry.give_up_after.
type ClockVisitor interface {
	// Due says when a job first came due, on a clock that stops while its queue or its key is paused.
	Due(seq uint64, at int64)
	QueuePause(PauseClock)
	KeyPause(name string, c PauseClock)
	// DropClocks says that all earlier records of these kinds no longer hold.
	DropClocks()
}

// Due writes when a job first came due, and returns the frame that holds it.
func (w *Writer) Due(seq uint64, at int64) uint64 {
	return w.extension(kindDue, func() {
		w.uint(seq)
		w.int(at)
	})
}

// QueuePause writes how long the queue has been paused, and returns the frame that holds it.
func (w *Writer) QueuePause(c PauseClock) uint64 {
	return w.extension(kindQueuePause, func() { w.pauseClock(c) })
}

// KeyPause writes how long a key has been paused, and returns the frame that holds it.
func (w *Writer) KeyPause(name string, c PauseClock) uint64 {
	return w.extension(kindKeyPause, func() {
		w.string(name)
		w.pauseClock(c)
	})
}

// DropClocks writes that no earlier Due or pause record holds, and returns the frame that holds it.
func (w *Writer) DropClocks() uint64 { return w.extension(kindDropClocks, func() {}) }

func (w *Writer) pauseClock(c PauseClock) {
	w.int(c.Total)
	w.int(c.Since)
}

// extension writes a record whose fields take less than recordRoom.
func (w *Writer) extension(kind uint64, fields func()) uint64 {
	w.begin(tagExtension, 0)
	w.open[versionAt] = Extended
	w.uint(kind)
	start := len(w.open)
	fields()
	var room [recordRoom]byte
	written := room[:copy(room[:], w.open[start:])]
	w.open = append(binary.AppendUvarint(w.open[:start], uint64(len(written))), written...)
	return w.seq
}

func (r *reader) extension(v Visitor) {
	kind := r.uint()
	fields := reader{frame: r.frame, data: r.bytes(r.uint())}
	if clocks, wanted := v.(ClockVisitor); wanted && r.err == nil {
		fields.clockRecord(kind, clocks)
		r.fail(fields.err)
	}
}

func (r *reader) clockRecord(kind uint64, v ClockVisitor) {
	switch kind {
	case kindDue:
		if seq, at := r.uint(), r.int(); r.err == nil {
			v.Due(seq, at)
		}
	case kindQueuePause:
		if c := r.pauseClock(); r.err == nil {
			v.QueuePause(c)
		}
	case kindKeyPause:
		if name, c := r.string(), r.pauseClock(); r.err == nil {
			v.KeyPause(name, c)
		}
	case kindDropClocks:
		v.DropClocks()
	}
}

func (r *reader) pauseClock() PauseClock { return PauseClock{Total: r.int(), Since: r.int()} }
