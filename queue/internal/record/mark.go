package record

import "encoding/binary"

// A Mark says how far a log had got. It is kept outside the stream, so that a log
// which has lost its end can be told from one that ends there. It is stored as a
// frame with the sequence and header of the last, and one record, the head.
type Mark struct {
	Header
	Frame uint64 // the log reaches at least this far; 0 for no mark
	// Head may be that of a later frame. Its LastSeq is at least that of every job accepted by then.
	Head Head
}

// Encode returns the mark as it is stored.
func (m *Mark) Encode() []byte {
	w := NewWriter(m.Frame, recordRoom)
	w.epoch = m.Epoch
	w.Head(&m.Head)
	f, _ := w.Take(m.Now, m.Wall)
	return f.Data
}

// DecodeMark returns the zero Mark for anything but a whole one, since a log is then no worse off than with none.
func DecodeMark(data []byte) (m Mark) {
	if len(data) <= headerSize {
		return m
	}
	f := Frame{Seq: binary.LittleEndian.Uint64(data[checkedAt:]), Data: data}
	h, err := f.Check()
	r := reader{data: data, at: headerSize}
	if err != nil || r.byte() != tagHead {
		return m
	}
	if head := r.head(); r.err == nil {
		m = Mark{Header: h, Frame: f.Seq, Head: head}
	}
	return m
}
