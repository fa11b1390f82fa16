package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

// The versions of the frame format. Each frame has the lowest that can hold its records.
const (
	Plain    = 1
	Extended = 2 // adds extension records, and its checksum covers the version
	// Newest is the newest that this release reads.
	Newest = Extended
)

const (
	magic      = "SLQ"
	versionAt  = 3
	checksumAt = 4
	checkedAt  = 8
	headerSize = 40
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A Frame is one message of a queue's stream.
type Frame struct {
	Seq  uint64 // its sequence in the stream
	Data []byte
}

// A Header is the start of every frame.
type Header struct {
	Epoch uint64 // the sequence of the first frame that this frame's owner wrote
	Now   int64  // the queue's clock when the frame was sealed
	Wall  int64  // the wall clock at the same moment
}

func (f Frame) seal(h Header) {
	copy(f.Data, magic)
	f.Data[versionAt] = max(f.Data[versionAt], Plain)
	for i, n := range [...]uint64{f.Seq, h.Epoch, uint64(h.Now), uint64(h.Wall)} {
		binary.LittleEndian.PutUint64(f.Data[checkedAt+8*i:], n)
	}
	binary.LittleEndian.PutUint32(f.Data[checksumAt:], f.checksum())
}

func (f Frame) checksum() uint32 {
	var sum uint32
	if f.Version() > Plain {
		sum = crc32.Checksum(f.Data[:checksumAt], castagnoli)
	}
	return crc32.Update(sum, castagnoli, f.Data[checkedAt:])
}

// Version returns the format version of a frame that has passed [Frame.Check].
func (f Frame) Version() int { return int(f.Data[versionAt]) }

// A VersionError is the cause of an [UnreadableError] for a frame from a newer release.
type VersionError struct{ Version int }

func (e VersionError) Error() string {
	return fmt.Sprintf("it has format version %d, and this release reads up to version %d", e.Version, Newest)
}

// An UnreadableError is a frame that the log needs and that is damaged, missing
// or from a newer release. Trying again does not help.
type UnreadableError struct {
	Seq   uint64
	Cause error
}

func (e *UnreadableError) Error() string {
	return fmt.Sprintf("frame %d cannot be read: %v", e.Seq, e.Cause)
}

func (e *UnreadableError) Unwrap() error { return e.Cause }

// Missing returns the error for a frame that is needed and not in the log.
func Missing(seq uint64) error {
	return &UnreadableError{Seq: seq, Cause: errors.New("it is missing from the stream")}
}

// Check returns the frame's header, or an *[UnreadableError].
func (f Frame) Check() (Header, error) {
	word := func(i int) uint64 { return binary.LittleEndian.Uint64(f.Data[checkedAt+8*i:]) }
	var cause error
	switch {
	case len(f.Data) < checksumAt || string(f.Data[:len(magic)]) != magic:
		cause = errors.New("it was not written by Sluice")
	case f.Version() > Newest:
		cause = VersionError{f.Version()}
	case len(f.Data) < headerSize:
		cause = errors.New("it is cut short")
	case f.Version() < Plain || binary.LittleEndian.Uint32(f.Data[checksumAt:]) != f.checksum():
		cause = errors.New("its checksum is wrong")
	case word(0) != f.Seq:
		cause = fmt.Errorf("it was written as frame %d, so the stream has been renumbered or copied into", word(0))
	default:
		return Header{Epoch: word(1), Now: int64(word(2)), Wall: int64(word(3))}, nil
	}
	return Header{}, &UnreadableError{Seq: f.Seq, Cause: cause}
}
