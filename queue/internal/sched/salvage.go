package sched

import (
	"cmp"
	"slices"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

const (
	// A repaired queue numbers its jobs on from the next multiple of seqStep that is
	// at least seqMargin away, since jobs that nothing remembers may have had those before.
	seqStep   = 1_000_000_000
	seqMargin = 100_000_000
	// leaseMargin likewise passes the leases that a job may have had in lost frames.
	leaseMargin = 1 << 20
)

// SkipIDs makes the next jobs' numbers, and so their ids, pass all that a log
// which has gone back in time may have given. given is the highest known of those.
func (s *Scheduler) SkipIDs(given uint64) {
	s.head.LastSeq = (max(s.head.LastSeq, given)+seqMargin)/seqStep*seqStep + seqStep
}

// leaseFloor rises with each [Scheduler.SkipIDs], so that new leases pass those that were given in lost frames.
func (s *Scheduler) leaseFloor() uint32 { return uint32(s.head.LastSeq/seqStep) * leaseMargin }

// A Salvage reads what is left of a damaged log, and writes it out as a whole one.
type Salvage struct {
	s       *Scheduler
	lost    []Span // frames
	unknown []Span // jobs that began in those
	atStart uint64 // the newest job in lost frames at the start of a log that has been cleaned or repaired
	ended   map[uint64]bool
	headAt  uint64 // the frame of the last head
	inGap   bool   // nothing has yet shown how many jobs began in the last frames lost
}

// A Span is the frames, or the jobs, from First to Last.
type Span struct{ First, Last uint64 }

// Len returns how many those are.
func (s Span) Len() uint64 { return s.Last - s.First + 1 }

func spansHold(spans []Span, n uint64) bool {
	i, _ := slices.BinarySearchFunc(spans, n, func(s Span, n uint64) int { return cmp.Compare(s.Last, n) })
	return i < len(spans) && spans[i].First <= n
}

// NewSalvage begins with a log whose oldest needed frame is floor.
func NewSalvage(floor uint64) *Salvage {
	s := New(queue.DefaultConfig(), new(Counters))
	s.ledger.start(floor)
	return &Salvage{s: s, ended: make(map[uint64]bool)}
}

// Add takes the next frame that has passed [record.Frame.Check]. Those that it skips are lost.
func (v *Salvage) Add(f record.Frame) error {
	if f.Seq <= v.s.ledger.stored {
		return nil
	}
	v.loseUpTo(f.Seq - 1)
	_, err := f.Visit(salvager{restorer{v.s}, v, f.Seq})
	v.s.Stored(f)
	return err
}

func (v *Salvage) loseUpTo(last uint64) {
	if stored := v.s.ledger.stored; last > stored {
		v.lost, v.inGap = append(v.lost, Span{stored + 1, last}), true
		v.s.ledger.stored = last
	}
}

// reach takes in that jobs up to newest have been accepted.
func (v *Salvage) reach(newest uint64) {
	switch {
	case !v.inGap || newest <= v.s.head.LastSeq:
	case v.s.head.LastSeq == 0 && (v.s.ledger.first > 1 || newest >= seqStep):
		v.atStart = newest // nothing shows which of them the log still had
	default:
		v.unknown = append(v.unknown, Span{v.s.head.LastSeq + 1, newest})
	}
	v.inGap = false
}

// End says that the log reached the frame last, and gives its mark, which may be zero.
func (v *Salvage) End(last uint64, mark *record.Mark) {
	v.loseUpTo(max(last, mark.Frame))
	head := &v.s.head
	if mark.Frame != 0 && (v.headAt == 0 || mark.Head.Secret == head.Secret) {
		v.reach(mark.Head.LastSeq)
		newest := max(head.LastSeq, mark.Head.LastSeq)
		if mark.Frame > v.headAt {
			*head, v.headAt = mark.Head, mark.Frame
		}
		head.LastSeq = newest
	}
}

// LostFrames returns the frames that the log needs, and that are damaged or missing.
func (v *Salvage) LostFrames() []Span { return v.lost }

// LostJobs returns the jobs that were accepted in those frames, and how many of them are not known to have finished.
func (v *Salvage) LostJobs() (accepted []Span, unfinished uint64) {
	for _, span := range v.unknown {
		unfinished += span.Len()
	}
	for seq, ended := range v.ended {
		if ended && spansHold(v.unknown, seq) && v.s.jobs.Get(seq) == nil {
			unfinished--
		}
	}
	for j := range v.s.jobs.After(0) {
		if spansHold(v.unknown, j.seq) {
			unfinished-- // it was copied on before the frame was damaged
		}
	}
	return v.unknown, unfinished
}

// LostAtStart returns the newest job that may have gone, uncounted, with the log's oldest frames, or 0.
func (v *Salvage) LostAtStart() uint64 { return v.atStart }

// MayHaveMoved reports whether cleaning or a repair may have copied older jobs into the frames that are lost.
func (v *Salvage) MayHaveMoved() bool { return v.s.ledger.first > 1 || v.s.head.LastSeq >= seqStep }

// Kept returns the jobs that can still be read: those that a queue counts, and the finished ones.
func (v *Salvage) Kept() (counts queue.Counts, finished int) {
	return v.s.tally.counts(), v.s.jobs.count(v.s.finished)
}

// Head returns the state of the queue as a whole.
func (v *Salvage) Head() record.Head { return v.s.head }

// KnowsSecret reports whether the jobs keep their ids.
func (v *Salvage) KnowsSecret() bool { return v.headAt != 0 }

// Begin writes the head that keeps ids from being given twice. That is all that a
// log needs which has only lost its end. secret is used if the queue's own is lost.
func (v *Salvage) Begin(log *record.Writer, floor uint64, secret [16]byte) {
	head := &v.s.head
	if !v.KnowsSecret() {
		head.Secret = secret
	}
	v.s.SkipIDs(0)
	head.Floor, head.Closed = floor, false
	log.Head(head)
}

// Rewrite follows Begin, and writes all that can still be read, so that the log
// needs no frame before first. read returns bytes of the damaged log, and flush is called between jobs.
func (v *Salvage) Rewrite(log *record.Writer, first uint64, read func(record.Ref) ([]byte, error), flush func() error) error {
	s := v.s
	s.log = log
	jobs := slices.Collect(s.jobs.After(0))
	slices.SortStableFunc(jobs, func(a, b *job) int { return cmp.Compare(a.payload.Frame, b.payload.Frame) })
	for _, j := range jobs {
		if err := cmp.Or(v.rewriteJob(j, read), flush()); err != nil {
			return err
		}
	}
	for k := range s.keyring.All() {
		if k.home != 0 || s.giveUps.keys[k.slot] != (record.PauseClock{}) {
			log.Key(new(k.record()))
			s.saveKeyPause(k)
		}
	}
	for e := range s.idempotency.bySeq.After(0) {
		// An entry whose job is lost would make its sender believe that the job is there.
		if e.End != 0 || s.jobs.Get(e.Seq) != nil {
			log.Idempotency(&e.Idempotency)
		}
	}
	for _, e := range s.spends.byCounter {
		log.Spend(&e.Spend)
	}
	s.saveQueuePause()
	s.head.Floor = first
	log.Head(&s.head)
	return flush()
}

func (v *Salvage) rewriteJob(j *job, read func(record.Ref) ([]byte, error)) error {
	s, rec := v.s, v.s.recordOf(j)
	notes := rec.Notes
	rec.Notes = record.Notes{}
	payload, err := read(j.payload)
	if err != nil {
		return err
	}
	s.log.Together(len(payload) + int(notes[record.Result].Len+notes[record.LastError].Len))
	s.log.Job(&rec, payload)
	s.saveDue(j)
	for kind, at := range notes {
		if at.Frame < s.ledger.first || spansHold(v.lost, at.Frame) {
			continue
		}
		note, err := read(at)
		if err != nil {
			return err
		}
		s.log.Note(j.seq, record.NoteKind(kind), note)
	}
	return nil
}

// A salvager is a restorer that also notes what the frames show of those that are lost.
type salvager struct {
	restorer
	v     *Salvage
	frame uint64
}

func (r salvager) Head(h record.Head) {
	r.v.reach(h.LastSeq)
	r.v.headAt = r.frame
	r.restorer.Head(h)
}

func (r salvager) Job(j record.Job) {
	if j.Seq > r.head.LastSeq {
		r.v.reach(j.Seq - 1)
	}
	r.restorer.Job(j)
}

func (r salvager) Move(seq uint64, status record.Status) {
	if spansHold(r.v.unknown, seq) {
		r.v.ended[seq] = status.State.Ended() && status.State != queue.Dead
	}
	r.restorer.Move(seq, status)
}
