// Package record is the stored format of a queue: records, packed into frames,
// one frame to a JetStream message.
//
// A record states what is now true, never what to do, so reading a log back
// needs no policy and no configuration. The last record about a thing wins, and
// one about a job that the log no longer begins is skipped: the cleaner has put
// a whole copy of that job further on.
//
// Instants are nanoseconds on the queue's own clock. docs/storage.md gives the layout.
package record

import "github.com/sluice/sluice/queue"

// The first byte of each record. These values are stored, so they never change.
const (
	tagHead            = 1
	tagKey             = 2
	tagJob             = 3
	tagMove            = 4
	tagNote            = 5
	tagForget          = 6
	tagIdempotency     = 7
	tagDropIdempotency = 8
	tagSpend           = 9
	tagExtension       = 10
)

// A Visitor is given the records of a frame, in order.
type Visitor interface {
	Head(Head)
	Key(frame uint64, k Key)
	Job(Job)
	Move(seq uint64, s Status)
	Note(seq uint64, kind NoteKind, at Ref)
	Forget(seq uint64, end queue.State)
	Idempotency(frame uint64, e Idempotency)
	DropIdempotency(seq uint64)
	Spend(frame uint64, s Spend)
}

// Ignore is a [Visitor] that does nothing, for others to embed.
type Ignore struct{}

func (Ignore) Head(Head)                       {}
func (Ignore) Key(uint64, Key)                 {}
func (Ignore) Job(Job)                         {}
func (Ignore) Move(uint64, Status)             {}
func (Ignore) Note(uint64, NoteKind, Ref)      {}
func (Ignore) Forget(uint64, queue.State)      {}
func (Ignore) Idempotency(uint64, Idempotency) {}
func (Ignore) DropIdempotency(uint64)          {}
func (Ignore) Spend(uint64, Spend)             {}

// A Ref locates bytes in the log.
type Ref struct {
	Frame       uint64
	Offset, Len uint32
}

// In returns the bytes that r locates, given its frame. It reports false if the
// frame is too short for them.
func (r Ref) In(frame []byte) ([]byte, bool) {
	end := uint64(r.Offset) + uint64(r.Len)
	if end > uint64(len(frame)) {
		return nil, false
	}
	return frame[r.Offset:end:end], true
}

// A Pace is a debt of Owed units that began to drain at the instant At. It holds
// no rate, so it stays true when the rate changes.
type Pace struct {
	At, Owed int64
}

// Gate is what a queue and a key both store about their outflow.
type Gate struct {
	Jobs, Cost Pace
	Paused     bool
	Override   queue.Override
	Strain     Strain
}

// The bits of a gate's flag byte. Their values are stored, so they never change.
const (
	gatePaused   = 1
	gateStrained = 2 // a Strain follows the override
)

// Strain is what deliveries have shown of the downstream.
type Strain struct {
	Failures  uint8 // in a row, counted up to an outage
	Keys      uint8 // that have a part in those failures, likewise; for the queue only
	Probing   bool  // a key sends one job at a time; a queue is held to a tenth of its pace
	Since     int64 // the last failure counted
	ClimbFrom int64 // the end of the last rest, from which the rate climbs back
}

// Head is the state of the queue as a whole.
type Head struct {
	Gate
	Secret  [16]byte // seals ids and leases
	LastSeq uint64   // of the newest job
	Floor   uint64   // the oldest frame that is still needed
	// PlannedUntil is the last instant at which a planned job may be handed over.
	PlannedUntil int64
	// Closed says that the owner stopped in good order.
	Closed bool
}

// Key is the state of one key.
type Key struct {
	Gate
	Name      string
	RestUntil int64
}

// Job is the whole state of one job.
type Job struct {
	Status
	Seq     uint64
	Key     string
	Cost    int64
	Created int64
	Payload Ref
	Notes   Notes
}

// Status is the part of a job that changes as it moves between states.
type Status struct {
	// At is when a waiting job came due, when a scheduled one will, when an
	// active one's lease lapses, or when an ended one ended.
	At       int64
	Expires  int64  // the end of its TTL; 0 for never
	Attempt  uint32 // tries begun
	Spared   uint32 // those of them that do not count against the limit
	Lease    uint32 // rises with each planned release
	State    queue.State
	Priority queue.Priority
	Flags    Flags
}

// GaveUp is the Expires of a job that is dead because retry.give_up_after has passed.
const GaveUp = 1

// Flags are the yes-or-no facts of a job.
type Flags uint8

// The flags. Their values are stored, so they never change.
const (
	Deferrable Flags = 1 << iota
	Planned          // waiting, and its owner may hand it over at any moment
	Unsure           // active, but it may never have reached a consumer
	HoldsKey         // started, in a queue whose keys are ordered
)

// NoteKind tells a job's result from its last error.
type NoteKind uint8

// The kinds of note. Their values are stored, so they never change.
const (
	Result NoteKind = iota
	LastError
)

// Notes locates a job's notes by kind. A zero Ref means that there is none.
type Notes [2]Ref

// Idempotency remembers which job an idempotency key made.
type Idempotency struct {
	Digest  [16]byte // of the job's key and the idempotency key
	BodySum [8]byte
	Seq     uint64
	At      int64
	End     queue.State // how the job ended, once it is forgotten
}
