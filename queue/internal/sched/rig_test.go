package sched

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

const (
	ms = time.Millisecond
	// origin is where the tests' clocks start. It is as large as a real one.
	origin = int64(1_800_000_000 * time.Second)
)

func perSecond(n int64) algorithms.Rate { return algorithms.Rate{N: n, Period: time.Second} }

func config(rate int64) queue.Config {
	cfg := queue.DefaultConfig()
	if rate > 0 {
		cfg.Rate = perSecond(rate)
	}
	return cfg
}

// A rig is a scheduler with a clock and a log in memory.
type rig struct {
	t   testing.TB
	cfg queue.Config
	s   *Scheduler
	now int64

	ahead      time.Duration
	frameLimit int
	log        *record.Writer
	sending    []record.Frame // taken from the writer and not stored yet
	stored     []record.Frame
}

func newRig(t testing.TB, cfg queue.Config) *rig {
	t.Helper()
	if problems := cfg.Problems(); len(problems) > 0 {
		t.Fatal(problems)
	}
	r := &rig{t: t, cfg: cfg, now: origin, ahead: 50 * ms, frameLimit: 1 << 20}
	r.restart()
	r.flush()
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) elapsed() time.Duration { return time.Duration(r.now - origin) }

func (r *rig) restore(frames []record.Frame) *Scheduler {
	s := New(r.cfg, new(Counters))
	for _, f := range frames {
		_, err := s.Restore(f)
		r.must(err)
	}
	return s
}

func (r *rig) takeOver(frames []record.Frame) (*Scheduler, *record.Writer) {
	next := uint64(1)
	if len(frames) > 0 {
		next = frames[len(frames)-1].Seq + 1
	}
	s, log := r.restore(frames), record.NewWriter(next, r.frameLimit)
	r.must(s.TakeOver(r.now, log, [16]byte([]byte("sixteen byte key"))))
	return s, log
}

// restart is a crash: what is not stored is lost.
func (r *rig) restart() {
	r.s, r.log = r.takeOver(r.stored)
	r.sending = nil
}

func (r *rig) send() {
	for f, ok := r.log.Take(r.now, r.now); ok; f, ok = r.log.Take(r.now, r.now) {
		r.sending = append(r.sending, f)
	}
}

// land stores the first n of the frames that were sent.
func (r *rig) land(n int) {
	for _, f := range r.sending[:n] {
		r.stored = append(r.stored, f)
		r.s.Stored(f)
	}
	r.sending = r.sending[n:]
}

func (r *rig) flush() {
	r.send()
	r.land(len(r.sending))
}

func frameIn(frames []record.Frame, seq uint64) (record.Frame, bool) {
	if len(frames) == 0 || seq-frames[0].Seq >= uint64(len(frames)) {
		return record.Frame{}, false
	}
	return frames[seq-frames[0].Seq], true
}

func (r *rig) bytesAt(ref record.Ref) []byte {
	if ref.Len == 0 {
		return nil
	}
	f, ok := frameIn(r.stored, ref.Frame)
	if !ok {
		f, ok = frameIn(r.sending, ref.Frame)
	}
	if !ok {
		f.Data, _ = r.log.Peek(ref.Frame)
	}
	data, ok := ref.In(f.Data)
	if !ok {
		r.t.Fatalf("%+v is not in the log", ref)
	}
	return data
}

func (r *rig) plan(want int) {
	r.s.Plan(r.ahead, want)
	r.s.Load(func(ref record.Ref) ([]byte, bool) { return bytes.Clone(r.bytesAt(ref)), true })
}

func (r *rig) evacuate(seqs []uint64) {
	for _, seq := range seqs {
		f, _ := frameIn(r.stored, seq)
		r.must(r.s.Evacuate(f))
	}
}

func (r *rig) purge(floor uint64) {
	r.stored = slices.DeleteFunc(r.stored, func(f record.Frame) bool { return f.Seq < floor })
	r.s.Purged(floor)
}

// clean takes one whole step of cleaning.
func (r *rig) clean() {
	inhabited, end := r.s.Oldest()
	r.evacuate(inhabited)
	floor := r.s.RaiseFloor(end)
	r.flush()
	r.purge(floor)
}

func (r *rig) wait(d time.Duration) {
	r.now += int64(d)
	r.s.Advance(r.now)
}

func (r *rig) offer(sub queue.Submission) (View, error) {
	o, err := Prepare(&r.cfg, &sub)
	if err != nil {
		return View{}, err
	}
	return r.s.Submit(&o)
}

// submit has n such jobs accepted, and returns the sequence of the last.
func (r *rig) submit(n int, sub queue.Submission) (seq uint64) {
	r.t.Helper()
	for range n {
		v, err := r.offer(sub)
		r.must(err)
		seq = v.Seq
	}
	return seq
}

func (r *rig) view(seq uint64) View {
	r.t.Helper()
	v, err := r.s.View(seq)
	r.must(err)
	return v
}

func (r *rig) settle(job Release, st queue.Settlement) {
	r.t.Helper()
	r.must(r.s.Settle(job.Seq, job.Lease, &st))
}

// pull waits for the next job, with a log that takes no time.
func (r *rig) pull() Release {
	r.t.Helper()
	for range 1000 {
		r.s.Advance(r.now)
		r.plan(1)
		r.flush()
		if got := r.s.HandOver(1, Never); len(got) > 0 {
			return got[0]
		}
		next := min(r.s.NextDue(), r.s.NextPlan(1), r.s.NextHandOver())
		if next == Never {
			break
		}
		r.now = max(r.now, next)
	}
	r.t.Fatal("no job leaves")
	return Release{}
}

// finish pulls the next job and settles it as done.
func (r *rig) finish() Release {
	r.t.Helper()
	job := r.pull()
	r.settle(job, queue.Settlement{Outcome: queue.OutcomeDone})
	return job
}
