package record

import (
	"bytes"
	"encoding/binary"
	"math"
	"sync"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

// recordRoom is more than any one record takes beside its payload or note.
const recordRoom = 512

// A Writer packs records into frames, in memory. A queue has one writer and its
// appends are fenced, so each frame's sequence is known before it is sent.
type Writer struct {
	epoch uint64
	limit int
	full  []Frame // waiting to be taken, oldest first
	seq   uint64  // of the open frame
	open  []byte

	borrowed *[]byte // holds open, once that has a record
	empty    [headerSize]byte
}

// NewWriter returns a writer whose first frame has the given sequence, and
// whose frames take at most limit bytes unless one record is larger.
func NewWriter(first uint64, limit int) *Writer {
	w := &Writer{epoch: first, limit: limit, seq: first}
	w.open = w.empty[:]
	return w
}

// Last returns the newest frame that holds a record. Everything written so far
// is stored once that frame is.
func (w *Writer) Last() uint64 {
	if len(w.open) == headerSize {
		return w.seq - 1
	}
	return w.seq
}

// Pending returns the bytes of records that have not been taken yet.
func (w *Writer) Pending() int {
	n := len(w.open) - headerSize
	for _, f := range w.full {
		n += len(f.Data)
	}
	return n
}

// Peek returns a frame that has not been taken, valid until the next write.
func (w *Writer) Peek(seq uint64) ([]byte, bool) {
	if seq == w.seq {
		return w.open, true
	}
	if len(w.full) > 0 && seq >= w.full[0].Seq && seq < w.seq {
		return w.full[seq-w.full[0].Seq].Data, true
	}
	return nil, false
}

// Take seals and returns the oldest frame, if any holds a record.
func (w *Writer) Take(now, wall int64) (Frame, bool) {
	if len(w.full) == 0 {
		if len(w.open) == headerSize {
			return Frame{}, false
		}
		w.cut()
	}
	f := w.full[0]
	w.full[0] = Frame{}
	w.full = w.full[1:]
	f.seal(Header{Epoch: w.epoch, Now: now, Wall: wall})
	return f, true
}

func (w *Writer) cut() {
	w.full = append(w.full, Frame{Seq: w.seq, Data: bytes.Clone(w.open)})
	w.seq++
	if w.borrowed != nil {
		*w.borrowed = w.open[:0]
		buffers.Put(w.borrowed)
	}
	w.open, w.borrowed = w.empty[:], nil
}

// buffers are lent to writers for one frame each, so that an idle queue holds none.
var buffers = sync.Pool{New: func() any { return new([]byte) }}

// Together makes the next few records, whose payloads and notes come to n
// bytes, share a frame, so that all or none of them are stored.
func (w *Writer) Together(n int) { w.reserve(n + 4*recordRoom) }

func (w *Writer) reserve(n int) {
	if len(w.open) > headerSize && len(w.open)+n > w.limit {
		w.cut()
	}
}

func (w *Writer) begin(tag byte, n int) {
	w.reserve(n + recordRoom)
	if w.borrowed == nil {
		w.borrowed = buffers.Get().(*[]byte)
		w.open = append(*w.borrowed, w.empty[:]...)
	}
	w.open = append(w.open, tag)
}

// Head writes the state of the queue as a whole.
func (w *Writer) Head(h *Head) {
	w.begin(tagHead, 0)
	w.gate(&h.Gate)
	w.open = append(w.open, h.Secret[:]...)
	w.uint(h.LastSeq)
	w.uint(h.Floor)
	w.int(h.PlannedUntil)
	w.bool(h.Closed)
}

// Key writes the state of a key and returns the frame that holds it.
func (w *Writer) Key(k *Key) uint64 {
	w.begin(tagKey, 0)
	w.gate(&k.Gate)
	w.string(k.Name)
	w.int(k.RestUntil)
	return w.seq
}

// Job writes a whole job and returns where its payload now is.
func (w *Writer) Job(j *Job, payload []byte) Ref {
	w.begin(tagJob, len(payload))
	w.uint(j.Seq)
	w.status(&j.Status)
	w.string(j.Key)
	w.int(j.Cost)
	w.int(j.Created)
	for _, note := range j.Notes {
		if w.uint(note.Frame); note.Frame != 0 {
			w.uint(uint64(note.Offset))
			w.uint(uint64(note.Len))
		}
	}
	return w.blob(payload)
}

// Move writes a job's new status.
func (w *Writer) Move(seq uint64, s *Status) {
	w.begin(tagMove, 0)
	w.uint(seq)
	w.status(s)
}

// Note writes a job's result or last error and returns where it now is.
func (w *Writer) Note(seq uint64, kind NoteKind, note []byte) Ref {
	w.begin(tagNote, len(note))
	w.uint(seq)
	w.open = append(w.open, byte(kind))
	return w.blob(note)
}

// Forget writes that an ended job is no longer kept.
func (w *Writer) Forget(seq uint64, end queue.State) {
	w.begin(tagForget, 0)
	w.uint(seq)
	w.open = append(w.open, byte(end))
}

// Idempotency writes an idempotency entry and returns the frame that holds it.
func (w *Writer) Idempotency(e *Idempotency) uint64 {
	w.begin(tagIdempotency, 0)
	w.uint(e.Seq)
	w.open = append(append(w.open, e.Digest[:]...), e.BodySum[:]...)
	w.int(e.At)
	w.open = append(w.open, byte(e.End))
	return w.seq
}

// DropIdempotency writes that a job's idempotency entry is no longer kept.
func (w *Writer) DropIdempotency(seq uint64) {
	w.begin(tagDropIdempotency, 0)
	w.uint(seq)
}

func (w *Writer) status(s *Status) {
	w.open = append(w.open, byte(s.State), byte(s.Priority-queue.Low), byte(s.Flags))
	w.int(s.At)
	w.int(s.Expires)
	w.uint(uint64(s.Attempt))
	w.uint(uint64(s.Spared))
	w.uint(uint64(s.Lease))
}

func (w *Writer) gate(g *Gate) {
	for _, p := range [...]Pace{g.Jobs, g.Cost} {
		w.int(p.At)
		w.int(p.Owed)
	}
	var flags uint64
	if g.Paused {
		flags |= gatePaused
	}
	if g.Strain != (Strain{}) {
		flags |= gateStrained
	}
	w.uint(flags)
	w.rate(g.Override.Rate)
	w.int(int64(g.Override.Burst))
	w.rate(g.Override.CostRate)
	w.uint(math.Float64bits(g.Override.Weight))
	if flags&gateStrained != 0 {
		w.open = append(w.open, g.Strain.Failures, g.Strain.Keys)
		w.bool(g.Strain.Probing)
		w.int(g.Strain.Since)
		w.int(g.Strain.ClimbFrom)
	}
}

func (w *Writer) rate(r algorithms.Rate) {
	w.int(r.N)
	w.int(int64(r.Period))
}

func (w *Writer) blob(data []byte) Ref {
	w.uint(uint64(len(data)))
	ref := Ref{Frame: w.seq}
	if len(data) > 0 {
		ref.Offset, ref.Len = uint32(len(w.open)), uint32(len(data))
	}
	w.open = append(w.open, data...)
	return ref
}

func (w *Writer) uint(n uint64)   { w.open = binary.AppendUvarint(w.open, n) }
func (w *Writer) int(n int64)     { w.uint(uint64(n)) }
func (w *Writer) string(s string) { w.open = appendString(w.open, s) }

func (w *Writer) bool(b bool) {
	if b {
		w.uint(1)
	} else {
		w.uint(0)
	}
}

func appendString(data []byte, s string) []byte {
	return append(binary.AppendUvarint(data, uint64(len(s))), s...)
}
