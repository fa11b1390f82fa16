package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

var errCutShort = errors.New("a record is cut short")

// Visit checks the frame and gives its records to v. Its error is an
// *[UnreadableError], after which v has seen only the records before the fault.
func (f Frame) Visit(v Visitor) (Header, error) {
	h, err := f.Check()
	if err != nil {
		return h, err
	}
	r := reader{frame: f.Seq, data: f.Data, at: headerSize}
	for r.err == nil && r.at < len(r.data) {
		r.record(v)
	}
	if r.err != nil {
		return h, &UnreadableError{Seq: f.Seq, Cause: r.err}
	}
	return h, nil
}

// A reader keeps its first error, and reads zeros from then on.
type reader struct {
	frame uint64
	data  []byte
	at    int
	err   error
}

func (r *reader) record(v Visitor) {
	switch tag := r.byte(); tag {
	case tagHead:
		if h := r.head(); r.err == nil {
			v.Head(h)
		}
	case tagKey:
		if k := (Key{Gate: r.gate(), Name: r.string(), RestUntil: r.int()}); r.err == nil {
			v.Key(r.frame, k)
		}
	case tagJob:
		if j := r.job(); r.err == nil {
			v.Job(j)
		}
	case tagMove:
		if seq, s := r.uint(), r.status(); r.err == nil {
			v.Move(seq, s)
		}
	case tagNote:
		if seq, kind, at := r.uint(), r.within(0, byte(LastError)), r.blob(); r.err == nil {
			v.Note(seq, NoteKind(kind), at)
		}
	case tagForget:
		if seq, end := r.uint(), r.state(); r.err == nil {
			v.Forget(seq, end)
		}
	case tagIdempotency:
		if e := r.idempotency(); r.err == nil {
			v.Idempotency(r.frame, e)
		}
	case tagDropIdempotency:
		if seq := r.uint(); r.err == nil {
			v.DropIdempotency(seq)
		}
	case tagSpend:
		if s := r.spend(); r.err == nil {
			v.Spend(r.frame, s)
		}
	case tagExtension:
		r.extension(v)
	default:
		r.fail(fmt.Errorf("a record has the unknown type %d", tag))
	}
}

func (r *reader) head() Head {
	h := Head{Gate: r.gate()}
	copy(h.Secret[:], r.bytes(uint64(len(h.Secret))))
	h.LastSeq, h.Floor, h.PlannedUntil, h.Closed = r.uint(), r.uint(), r.int(), r.bool()
	return h
}

func (r *reader) job() Job {
	j := Job{Seq: r.uint(), Status: r.status(), Key: r.string(), Cost: r.int(), Created: r.int()}
	for kind := range j.Notes {
		if frame := r.uint(); frame > r.frame {
			r.fail(errors.New("a job refers to a later frame"))
		} else if frame != 0 {
			j.Notes[kind] = Ref{Frame: frame, Offset: uint32(r.uint()), Len: uint32(r.uint())}
		}
	}
	j.Payload = r.blob()
	return j
}

func (r *reader) idempotency() Idempotency {
	e := Idempotency{Seq: r.uint()}
	copy(e.Digest[:], r.bytes(uint64(len(e.Digest))))
	copy(e.BodySum[:], r.bytes(uint64(len(e.BodySum))))
	e.At, e.End = r.int(), queue.State(r.within(0, byte(queue.Cancelled)))
	return e
}

func (r *reader) status() Status {
	return Status{
		State:    r.state(),
		Priority: queue.Low + queue.Priority(r.within(0, byte(queue.High-queue.Low))),
		Flags:    Flags(r.within(0, byte(HoldsKey<<1-1))),
		At:       r.int(),
		Expires:  r.int(),
		Attempt:  uint32(r.uint()),
		Spared:   uint32(r.uint()),
		Lease:    uint32(r.uint()),
	}
}

func (r *reader) state() queue.State {
	return queue.State(r.within(byte(queue.Queued), byte(queue.Cancelled)))
}

func (r *reader) gate() Gate {
	g := Gate{Jobs: Pace{At: r.int(), Owed: r.int()}, Cost: Pace{At: r.int(), Owed: r.int()}}
	flags := r.within(0, gatePaused|gateStrained)
	g.Paused = flags&gatePaused != 0
	g.Override = queue.Override{Rate: r.rate(), Burst: int(r.int()), CostRate: r.rate(), Weight: math.Float64frombits(r.uint())}
	if flags&gateStrained != 0 {
		g.Strain = Strain{Failures: r.byte(), Keys: r.byte(), Probing: r.bool(), Since: r.int(), ClimbFrom: r.int()}
	}
	if g.Override != (queue.Override{}) {
		r.fail(g.Override.Validate())
	}
	return g
}

func (r *reader) rate() algorithms.Rate {
	return algorithms.Rate{N: r.int(), Period: time.Duration(r.int())}
}

func (r *reader) blob() Ref {
	data := r.bytes(r.uint())
	if len(data) == 0 {
		return Ref{Frame: r.frame}
	}
	return Ref{Frame: r.frame, Offset: uint32(r.at - len(data)), Len: uint32(len(data))}
}

func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

func (r *reader) bytes(n uint64) []byte {
	if n > uint64(len(r.data)-r.at) {
		r.fail(errCutShort)
	}
	if r.err != nil {
		return nil
	}
	r.at += int(n)
	return r.data[r.at-int(n) : r.at]
}

func (r *reader) byte() byte {
	if b := r.bytes(1); b != nil {
		return b[0]
	}
	return 0
}

func (r *reader) within(least, most byte) byte {
	b := r.byte()
	if b < least || b > most {
		r.fail(fmt.Errorf("a record has the unknown value %d at byte %d", b, r.at-1))
	}
	return b
}

func (r *reader) uint() uint64 {
	n, size := binary.Uvarint(r.data[r.at:])
	if size <= 0 {
		r.fail(errCutShort)
	}
	if r.err != nil {
		return 0
	}
	r.at += size
	return n
}

func (r *reader) int() int64     { return int64(r.uint()) }
func (r *reader) bool() bool     { return r.within(0, 1) == 1 }
func (r *reader) string() string { return string(r.bytes(r.uint())) }
