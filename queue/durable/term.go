package durable

import (
	"container/list"
	"context"
	"crypto/rand"
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/sched"
)

// frameRoom is what a frame needs beside a job's body: its key, meta and error.
const frameRoom = 16 * units.KiB

// A term is one spell of owning the queue, from reading its log to the first
// fault. The scheduler runs ahead of the log, so a fault discards it whole.
//
// q.mu guards it. Its goroutines and the methods that wait take the lock
// themselves; all other methods are called with it held.
type term struct {
	q     *Queue
	cfg   *queue.Config // the one that sched has
	sched *sched.Scheduler
	log   *record.Writer
	clock clock
	seal  seal

	ctx   context.Context // ends with the term
	end   context.CancelCauseFunc
	tasks sync.WaitGroup

	ended   bool   // no more commands are taken
	broken  bool   // by a panic, so nothing more is stored either
	readers int    // as last given to sched
	loss    string // to report once the term is open
	outage  *outage
	commit  committer
	frames  frames
	asker   asker

	timer    *time.Timer // calls step
	timerAt  int64
	pullers  list.List // of *puller, in order of arrival
	overdue  []*puller // those of them whose wait has passed
	demand   demand
	loaded   uint64                // plans whose payloads have been asked for
	watchers map[uint64][]*watcher // by job
	watching int

	gatherUntil int64 // before it, only a pull whose wait has passed is given jobs
}

// recover reads the log and returns a term that is not being served yet.
func (q *Queue) recover(ctx context.Context) (*term, error) {
	cfg := q.cfg.Load()
	if q.store.Reachable() == nil {
		// Checked ahead as well, so that a long log is not read over and over in vain.
		if _, err := q.frameLimit(cfg); err != nil {
			return nil, err
		}
	}
	t := &term{
		q: q, cfg: cfg, sched: sched.New(*cfg, &q.counters), timerAt: sched.Never,
		outage: newOutage(), watchers: make(map[uint64][]*watcher), asker: asker{work: make(chan struct{}, 1)},
	}
	t.asker.batch, t.sched.CanPeek = q.budgets.(BatchBudgets)
	mark, err := q.witness.LoadMark(ctx)
	if err != nil {
		return nil, err
	}
	var newest record.Header
	last, err := q.store.Replay(ctx, func(f record.Frame) (err error) {
		newest, err = t.sched.Restore(f)
		return err
	})
	if err != nil {
		return nil, err
	}
	if t.loss, err = t.holdAgainstMark(&mark, last); err != nil {
		return nil, err
	}
	limit, err := q.frameLimit(q.cfg.Load())
	if err != nil {
		return nil, err
	}
	if t.clock, err = resumeClock(ctx, newest, q.wall); err != nil {
		return nil, err
	}
	t.log = record.NewWriter(last+1, limit)
	t.commit, t.frames = newCommitter(last, limit), newFrames(q.cache)
	t.followReaders()

	var secret [16]byte
	rand.Read(secret[:])
	doubtful := t.sched.Doubtful()
	if err := t.sched.TakeOver(t.clock.now(), t.log, secret); err != nil {
		return nil, err
	}
	t.restoreBudgets(ctx, doubtful)
	t.seal, t.sched.OnEnd = newSeal(t.sched.Secret()), t.jobEnded
	return t, nil
}

// frameLimit returns the size of the largest frame, if that holds the largest job.
func (q *Queue) frameLimit(cfg *queue.Config) (int, error) {
	limit := q.store.FrameLimit()
	if cfg.MaxBody+frameRoom > int64(limit) {
		return 0, fmt.Errorf("max_body is %s, and the NATS server's max_payload leaves room for %s",
			units.FormatSize(cfg.MaxBody), units.FormatSize(int64(max(0, limit-frameRoom))))
	}
	return limit, nil
}

// serve runs the term until it fails or ctx ends.
func (t *term) serve(ctx context.Context) error {
	t.ctx, t.end = context.WithCancelCause(context.WithoutCancel(ctx))
	t.timer = time.AfterFunc(sched.Never, t.tick)
	var opened chan struct{}
	t.locked(func() { opened = t.commitPoint().signal })
	t.tasks.Go(t.appendFrames)

	for t.ctx.Err() == nil {
		select {
		case <-opened:
			opened = nil
			t.locked(t.open)
		case <-ctx.Done():
			t.close()
		case <-t.ctx.Done():
		}
	}
	cause := context.Cause(t.ctx)
	t.locked(func() {
		t.ended = true
		t.timer.Stop()
		t.beginOutage(queue.ErrUnavailable.Withf("%v", cause))
	})
	t.tasks.Wait()
	t.frames.cached.dropBelow(math.MaxUint64)
	return cause
}

// open begins to take commands, once the term's first frame has fenced out its predecessor.
func (t *term) open() {
	q := t.q
	q.term, q.down = t, nil
	q.enter(Serving)
	t.tasks.Go(t.clean)
	if q.budgets != nil {
		t.tasks.Go(t.spendBudgets)
	}
	if q.witness.CheckEvery() > 0 {
		t.tasks.Go(t.watchStream)
	}
	if t.loss != "" {
		q.logger.Error("the queue has lost what it had stored", "cause", t.loss)
	}
	t.reconfigure()
	t.step()
	status := t.sched.Status(false)
	q.logger.Info("the queue is ready", "queued", status.Counts.Queued, "parked", status.Counts.Parked,
		"scheduled", status.Counts.Scheduled, "active", status.Counts.Active, "dead", status.Counts.Dead)
}

// close ends the term in good order.
func (t *term) close() {
	q := t.q
	var stored point
	closed := queue.ErrUnavailable.Withf("the queue is closed")
	t.locked(func() {
		t.ended, t.commit.held = true, false
		q.term, q.down = nil, closed
		t.sched.Close()
		stored = t.commitPoint()
		t.wakeWriter()
	})
	if err := stored.wait(t.ctx); err != nil {
		q.logger.Warn("the queue closed with records not stored, which nobody was told are stored", "cause", err)
	}
	t.end(closed)
}

func (t *term) followReaders() {
	if readers := t.q.readers(); readers != t.readers {
		t.readers = readers
		t.sched.SetReaders(readers)
	}
}

func (t *term) advance() int64 {
	now := t.clock.now()
	t.followReaders()
	t.sched.Advance(now)
	return now
}

func (t *term) tick() {
	t.locked(func() {
		t.timerAt = sched.Never
		t.step()
	})
}

// step does all that is due, and sets the timer for what comes due next. It
// follows every event, so an idle queue does nothing at all.
func (t *term) step() {
	if t.ended || t.q.term != t {
		return
	}
	now := t.advance()
	t.handOver(now)
	ahead := max(t.commit.ahead(now), min(2*t.asker.lead(), patience))
	want := min(t.demand.want(now, ahead), t.commit.space.mostPlans)
	t.sched.Plan(ahead, want)
	if made, _ := t.sched.Plans(); made != t.loaded {
		t.loaded = made
		t.sched.Load(t.payloadAt)
	}
	nextAsk, nextPeek := t.askBudgets(now, ahead), t.peekBudgets()
	t.dismissOverdue(now)
	appendAt := t.appendAt(now, ahead)
	t.commit.held = appendAt > now
	t.wakeWriter()

	// Plans are made far ahead, so they can wait to be made a few at a time.
	next := min(t.sched.NextDue(), nextPeek, max(t.sched.NextPlan(want), now+int64(time.Millisecond)))
	next = min(next, nextAsk)
	if t.pullers.Len() > 0 {
		next = min(next, max(t.sched.NextHandOver(), t.gatherUntil))
	}
	if t.commit.held {
		next = min(next, appendAt)
	}
	if next < t.timerAt {
		t.timerAt = next
		t.timer.Reset(time.Duration(next - t.clock.now()))
	}
}
