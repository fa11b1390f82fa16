package durable

import (
	"context"
	"math"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/sched"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

const (
	// jobOverhead is about what a job's records take beside its key and payload.
	jobOverhead = 96
	// frameOverhead is more than a frame takes beside the copies in it, with the record of a new floor.
	frameOverhead = 384
	// releaseBytes is more than a job's release and settlement append.
	releaseBytes = 128
	// askQuotaAgain is the pause of a submission for which there may or may not be room.
	askQuotaAgain = 20 * time.Millisecond
	// leastFinished is what finished jobs may take however short the room is.
	leastFinished = 8 * units.KiB
)

// quotas is what a store knows of the limits that NATS puts on it. [streamlog.Log] describes the methods.
type quotas interface {
	Admit(use streamlog.Use, size, bytes int64) streamlog.Verdict
	Refund(bytes int64)
	Room(size int64) streamlog.Room
	TakeTurn(ctx context.Context, alone bool) (end func(), err error)
	Gain(floor uint64, size int) int64
	PurgeAndAppend(ctx context.Context, floor uint64, f record.Frame, refusal error) error
	SetLargest(size int64)
	OnShort(hook func())
}

// noQuotas stands in for a store that has none.
type noQuotas struct{}

func (noQuotas) Admit(streamlog.Use, int64, int64) streamlog.Verdict { return streamlog.Verdict{} }
func (noQuotas) Refund(int64)                                        {}
func (noQuotas) Room(int64) streamlog.Room                           { return streamlog.Plenty }
func (noQuotas) TakeTurn(context.Context, bool) (func(), error)      { return func() {}, nil }
func (noQuotas) SetLargest(int64)                                    {}
func (noQuotas) OnShort(func())                                      {}
func (noQuotas) Gain(uint64, int) int64                              { return 0 }
func (noQuotas) PurgeAndAppend(context.Context, uint64, record.Frame, error) error {
	return streamlog.ErrNoGain
}

// space is what a term knows of its log's garbage beyond the scheduler's count of
// what is live. That count errs high, by half for tiny jobs, which is too much near a quota.
type space struct {
	// needed is what the last whole pass of the cleaner kept, plus what was admitted since.
	needed int64
	// excess is how far that was above the scheduler's count, and frames how many frames it took.
	excess, frames int64
	// pass is what has been copied or admitted since the pass began. The log's own size
	// will not do, since it includes the garbage that was appended meanwhile.
	pass struct{ bytes, frames int64 }
	// refusedLately says that something was refused for a quota since the cleaner last looked.
	refusedLately bool
	stalled       bool // the last cleanForQuota failed, so there is no use in waiting for it
	// mostPlans bounds the releases that are planned at once, since each of them
	// will append. It is 0 while the cleaner cannot keep up with them.
	mostPlans int
	warnedAt  time.Time
}

// logSize returns the size that the log will have once all that is written is stored.
func (t *term) logSize() int64 {
	size, _ := t.sched.Usage()
	return size + int64(len(t.commit.sending.Data)+t.log.Pending())
}

// submitWithinQuota gives the offer to the scheduler, unless the verdict names a quota.
func (t *term) submitWithinQuota(a *admission) streamlog.Verdict {
	s, quotas := &t.commit.space, t.q.quotas
	bytes := int64(len(a.sub.Body) + len(a.sub.Key) + jobOverhead)
	for name, value := range a.sub.Meta {
		bytes += int64(len(name) + len(value))
	}
	verdict := quotas.Admit(streamlog.ForJob, t.logSize(), bytes)
	if verdict.Full != "" {
		return verdict
	}
	before := t.log.Pending()
	a.view, a.err = t.sched.Submit(&a.offer)
	written := int64(t.log.Pending() - before)
	quotas.Refund(bytes - written)
	s.needed, s.pass.bytes = s.needed+written, s.pass.bytes+written
	if written > 0 && t.log.Last() != t.commit.submitted {
		s.pass.frames++
	}
	return verdict
}

// refuseForQuota refuses an offer, unless it repeats a job that is stored and so needs no room.
func (t *term) refuseForQuota(a *admission, refusal *queue.Error) {
	if a.sub.IdempotencyKey != "" && t.sched.Knows(sched.ProbeOf(a.sub)) {
		a.view, a.err = t.sched.Submit(&a.offer)
	} else {
		a.err = refusal
	}
}

// quotaRefusal returns the refusal of new jobs, and has the cleaner look for room.
func (t *term) quotaRefusal(quota string) *queue.Error {
	s := &t.commit.space
	t.needRoom()
	if time.Since(s.warnedAt) >= time.Minute {
		s.warnedAt = time.Now()
		t.q.logger.Warn("new jobs are refused until there is room", "cause", quota)
	}
	return &queue.Error{Code: queue.ErrStorageFull.Code, Detail: quota, RetryAfter: time.Second}
}

func (t *term) room() streamlog.Room {
	size, _ := t.sched.Usage()
	return t.q.quotas.Room(size)
}

// overQuotaBound reports whether the log has more than a part of the garbage that its room allows.
func (t *term) overQuotaBound(room streamlog.Room, part float64) bool {
	s := &t.commit.space
	size, live := t.sched.Usage()
	if s.needed == 0 || s.needed > t.logSize() {
		s.needed = t.logSize()
	}
	s.frames = min(s.frames, room.Frames)
	crowded := room.MaxFrames > 0 && float64(room.Frames) > part*float64(room.MaxFrames*3/8) && room.Frames > s.frames+room.MaxFrames/16
	return crowded || float64(size-min(live+s.excess, s.needed)) > part*float64(room.Garbage)
}

// keep runs a command of the cleaner, and counts what it writes as kept by the pass.
func (t *term) keep(command func() error) error {
	pass, pending, last := &t.commit.space.pass, t.log.Pending(), t.log.Last()
	err := command()
	frames := int64(max(1, t.log.Last()-last))
	pass.bytes += int64(t.log.Pending()-pending) + frames*frameOverhead
	pass.frames += frames
	return err
}

// watchGarbage follows each append. It reports whether the cleaner is needed at once.
func (t *term) watchGarbage() (urgent bool) {
	s, room := &t.commit.space, t.room()
	urgent = t.overQuotaBound(room, 1)
	s.mostPlans = int(min(room.Garbage/releaseBytes, math.MaxInt32))
	if room.MaxFrames > 0 { // a job that is pulled alone takes up to three frames
		s.mostPlans = min(s.mostPlans, int(max(1, (room.MaxFrames-room.Frames)/12)))
	}
	if urgent && !s.stalled && t.overQuotaBound(room, 1.5) {
		s.mostPlans = 0
	}
	return urgent
}

// cleanForQuota cleans a log that has too much garbage for its quotas, until
// half of that is gone or each frame has been copied once.
func (t *term) cleanForQuota(ctx context.Context) (err error) {
	s := &t.commit.space
	var (
		last uint64
		over bool
	)
	t.locked(func() {
		last, over = t.commit.stored, t.overQuotaBound(t.room(), 1)
		s.pass.bytes, s.pass.frames = int64(len(t.commit.sending.Data)+t.log.Pending()), int64(t.log.Last()-last)
	})
	defer t.locked(func() {
		heldBack := s.mostPlans == 0
		s.stalled = err != nil
		if heldBack {
			t.watchGarbage()
			t.step()
		}
	})
	for over {
		if err := t.cleanStep(ctx); err != nil {
			return err
		}
		t.locked(func() {
			if t.sched.Floor() <= last {
				over = t.overQuotaBound(t.room(), 0.5)
				return
			}
			_, live := t.sched.Usage()
			s.needed, s.frames, over = min(t.logSize(), s.pass.bytes), s.pass.frames, false
			s.excess = max(0, s.needed-live)
		})
	}
	return nil
}

// giveWay forgets the older half of the finished jobs while a quota is short of
// room and they are a fair part of the log. Otherwise a queue that has drained
// would refuse jobs until keep.finished has passed.
func (t *term) giveWay(ctx context.Context) error {
	var (
		size, finished int64
		short          bool
	)
	t.locked(func() {
		size, _ = t.sched.Usage()
		finished = t.sched.FinishedUsage()
		short = t.commit.space.refusedLately || t.room().Short
		t.commit.space.refusedLately = false
	})
	if !short || finished < max(size/4, leastFinished) {
		return nil
	}
	for done := false; !done; {
		err := t.write(ctx, t.commitPoint, func() error {
			done = t.sched.ForgetFinished(finished / 2)
			return nil
		})
		if err == nil {
			err = t.cleanForQuota(ctx)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// withinQuota returns a settlement without its result and its error if they would take the room that draining needs.
func (t *term) withinQuota(st *queue.Settlement) *queue.Settlement {
	bytes := int64(len(st.Result) + len(st.Error))
	if bytes == 0 {
		return st
	}
	verdict := t.q.quotas.Admit(streamlog.ForResult, t.logSize(), bytes)
	if verdict.Full == "" {
		t.commit.space.needed += bytes
		t.commit.space.pass.bytes += bytes
		return st
	}
	t.needRoom()
	bare := *st
	bare.Result, bare.Error = nil, ""
	if note := "the result was not kept: " + verdict.Full; int64(len(note)) < bytes {
		bare.Error = note
	}
	return &bare
}

// needRoom notes a refusal for a quota, and wakes the cleaner.
func (t *term) needRoom() {
	t.commit.space.refusedLately = true
	wake.Nudge(t.q.dirty)
}
