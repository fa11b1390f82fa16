package durable

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

const (
	// patience is how long a request waits for the log before it is refused.
	patience = 3 * time.Second
	// A frame takes submissions up to usualFrame bytes, and in proportion more
	// while appends take longer than usualAppend. Small frames are cheap to read
	// back; large ones keep the throughput up.
	usualFrame  = 64 * units.KiB
	usualAppend = 2 * time.Millisecond
	// maxBacklog is what may wait to be stored before settlements wait too.
	maxBacklog = 16 * units.MiB
	// minAhead lets the outflow ride out a sudden slow append.
	minAhead = 50 * time.Millisecond
)

// A committer is the state of group commit: one append is under way, and all
// that is written meanwhile goes into the next.
type committer struct {
	work    chan struct{} // wakes the writer
	door    chan struct{} // held by the one submitter that is writing; the rest queue for it
	taken   chan struct{} // if not nil, closed when the writer next takes a frame
	sending record.Frame
	stored  uint64
	waiting []awaitedFrame // oldest first

	submitted uint64 // the frame that holds the newest submission
	takenAt   int64  // when the last append began
	held      bool   // the next is put off, and the term's timer is set for it

	space space

	limit   int
	usual   time.Duration // a moving average of the time an append takes
	worst   time.Duration // the slowest recent append or read
	worstAt int64
	// late says that the last trip outlasted the time planned for it, so the
	// plans that waited for it may be void.
	late bool
}

type awaitedFrame struct {
	seq    uint64
	stored chan struct{}
}

func newCommitter(stored uint64, limit int) committer {
	signal := func() chan struct{} { return make(chan struct{}, 1) }
	return committer{work: signal(), door: signal(), stored: stored, limit: limit}
}

// recentWorst halves the slowest trip to the log with each second since.
func (c *committer) recentWorst(now int64) time.Duration {
	return time.Duration(float64(c.worst) * math.Exp2(-time.Duration(now-c.worstAt).Seconds()))
}

func (c *committer) observe(now int64, took time.Duration) {
	c.late = c.late || took > c.ahead(now)
	if took = min(took, patience); took >= c.recentWorst(now) {
		c.worst, c.worstAt = took, now
	}
}

// ahead returns how early releases are planned. A plan waits for the append
// under way and then for its own; the third is a margin.
func (c *committer) ahead(now int64) time.Duration {
	return max(minAhead, 3*c.recentWorst(now), 3*c.usual)
}

// An outage is a time in which a term refuses requests. Each is made before it
// begins, so that those who wait can watch for it.
type outage struct {
	begun chan struct{}
	err   *queue.Error // set before begun is closed
}

func newOutage() *outage { return &outage{begun: make(chan struct{})} }

func (t *term) beginOutage(err *queue.Error) {
	if t.outage.err == nil {
		t.outage.err = err
		close(t.outage.begun)
	}
}

// A point is a moment to come, to be waited for without the lock.
type point struct {
	signal chan struct{} // closed at that moment; nil if it has passed
	outage *outage
}

// commitPoint returns the point at which all that is written so far is stored.
func (t *term) commitPoint() point {
	c, seq := &t.commit, t.log.Last()
	if seq <= c.stored {
		return point{}
	}
	if len(c.waiting) == 0 || c.waiting[len(c.waiting)-1].seq != seq {
		c.waiting = append(c.waiting, awaitedFrame{seq: seq, stored: make(chan struct{})})
	}
	return point{signal: c.waiting[len(c.waiting)-1].stored, outage: t.outage}
}

// roomPoint returns the point at which the open frame has room for bulk again.
// Releases and settlements do not wait for it, so submissions cannot starve them.
func (t *term) roomPoint() point {
	c := &t.commit
	if t.log.Pending() < min(c.limit/2, usualFrame*int(max(1, c.usual/usualAppend))) {
		return point{}
	}
	if c.taken == nil {
		c.taken = make(chan struct{})
	}
	return point{signal: c.taken, outage: t.outage}
}

func (p point) reached() bool {
	select {
	case <-p.signal:
		return true
	default:
		return p.signal == nil
	}
}

func (p point) wait(ctx context.Context) error {
	if p.reached() {
		return nil
	}
	select {
	case <-p.signal:
		return nil
	case <-p.outage.begun:
		if p.reached() {
			return nil
		}
		return p.outage.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (t *term) wakeWriter() {
	if t.log.Pending() > 0 && !t.commit.held {
		wake.Nudge(t.commit.work)
	}
}

// appendFrames is the one goroutine that writes to the stream.
func (t *term) appendFrames() {
	q, c := t.q, &t.commit
	for {
		var (
			f           record.Frame
			mark        record.Mark
			ok, accepts bool
		)
		t.locked(func() {
			f, mark, ok = t.takeFrame()
			accepts = c.submitted > c.stored
		})
		if !ok {
			select {
			case <-c.work:
				continue
			case <-t.ctx.Done():
				return
			}
		}
		began, checked := time.Now(), func() error { return nil }
		if accepts {
			checked = t.startCheck()
		}
		err := t.append(t.ctx, f)
		if err == nil {
			q.witness.StoreMark(mark)
			err = checked()
		}
		if err != nil {
			t.end(err)
			return
		}
		took := time.Since(began)
		q.metrics.appends.Observe(took.Seconds())
		t.locked(func() { t.frameStored(f, took) })
	}
}

// takeFrame returns the next frame to append, if one is due, and the mark that follows it.
func (t *term) takeFrame() (f record.Frame, mark record.Mark, ok bool) {
	c, now, wall := &t.commit, t.clock.now(), t.q.wall.Now().UnixNano()
	if c.held || t.broken {
		return f, mark, false
	}
	if f, ok = t.log.Take(now, wall); ok {
		c.takenAt = now
		mark = record.Mark{Header: record.Header{Now: now, Wall: wall}, Frame: f.Seq, Head: t.sched.Head()}
	}
	if c.sending = f; c.taken != nil {
		close(c.taken)
		c.taken = nil
	}
	return f, mark, ok
}

// append sends f until the stream shows whether it is stored. Giving up is no
// option, since an append that timed out may still land.
func (t *term) append(ctx context.Context, f record.Frame) error {
	q := t.q
	cause := errors.New("NATS does not answer")
	overdue := time.AfterFunc(patience, func() {
		q.mu.Lock()
		defer t.unlock(new(error))
		if t.commit.stored >= f.Seq || t.outage.err != nil {
			return
		}
		q.logger.Warn("the queue cannot store anything, and will keep trying", "cause", cause)
		t.beginOutage(queue.ErrUnavailable.Withf("the queue cannot store anything: %v (a request waits %v at most to be stored)", cause, patience))
		if q.term == nil && !t.ended {
			q.down = t.outage.err
		}
	})
	defer overdue.Stop()
	for {
		err := q.store.Append(ctx, f)
		if err == nil || errors.Is(err, streamlog.ErrFenced) || errors.Is(err, streamlog.ErrDiverged) {
			return err
		}
		var jammed bool
		t.locked(func() { cause, jammed = err, t.jammed(err) })
		if jammed {
			return err
		}
		if !wake.Sleep(ctx, retryPause) {
			return ctx.Err()
		}
	}
}

func (t *term) frameStored(f record.Frame, took time.Duration) {
	c := &t.commit
	c.stored, c.sending = f.Seq, record.Frame{}
	if t.outage.err == nil {
		c.observe(t.clock.now(), took)
		c.usual += (took - c.usual) / 8
	} else if !t.ended {
		t.q.logger.Info("the queue can store again")
		t.outage = newOutage()
	}
	t.frames.cached.add(f)
	t.sched.Stored(f)
	for len(c.waiting) > 0 && c.waiting[0].seq <= f.Seq {
		close(c.waiting[0].stored)
		c.waiting = c.waiting[1:]
	}
	urgent := t.watchGarbage()
	t.step()
	if urgent {
		wake.Nudge(t.q.urgent)
		wake.Nudge(t.q.dirty)
	} else if size, live := t.sched.Usage(); size > tightBound(live) {
		wake.Nudge(t.q.dirty)
	}
}
