package durable

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

// The log is cleaned down to twice what is live plus a slack, so that little is
// copied for each byte freed. A growing log gets more slack, as most of what it
// would copy is about to die anyway.
const (
	busySlack  = 16 * units.MiB
	quietSlack = 256 * units.KiB
	cleanEvery = 500 * time.Millisecond
	// wholeStep is the room from which a step of cleaning need not be cut short.
	wholeStep = 4 * units.MiB
)

// errNoRoom means that the oldest frame cannot be copied until some of its jobs have left.
var errNoRoom = errors.New("there is no room to copy the oldest frame")

// The sizes above which a log is worth cleaning.

func busyBound(live int64) int64  { return 2*live + busySlack }
func quietBound(live int64) int64 { return 2*live + quietSlack }
func tightBound(live int64) int64 { return live + live/4 + quietSlack }

// clean is the goroutine that gives disk back. It sleeps until the log passes
// the least of the bounds, and then looks at it twice a second while it changes.
// Near a quota it does not pause.
func (t *term) clean() {
	for before, urgent := int64(0), t.q.urgent; t.pause(urgent); {
		bound := busyBound
		size, _ := t.usage()
		switch {
		case t.q.accepting() != nil:
			bound = tightBound
		case size < before+quietSlack/16:
			bound = quietBound
		}
		err := t.cleanForQuota(t.ctx)
		if err == nil {
			err = t.giveWay(t.ctx)
		}
		if err == nil {
			err = t.cleanDown(t.ctx, bound)
		}
		if err != nil {
			if _, unreadable := errors.AsType[*record.UnreadableError](err); unreadable || errors.Is(err, streamlog.ErrUnread) {
				t.end(err)
			}
			urgent = nil
			continue
		}
		urgent = t.q.urgent
		if size == before {
			select {
			case <-t.q.dirty:
			case <-t.ctx.Done():
			}
		}
		before, _ = t.usage()
	}
}

// pause reports whether the term is still going after cleanEvery, or sooner if urgent is signalled.
func (t *term) pause(urgent <-chan struct{}) bool {
	select {
	case <-time.After(cleanEvery):
	case <-urgent:
	case <-t.ctx.Done():
	}
	return t.ctx.Err() == nil
}

func (t *term) usage() (size, live int64) {
	t.locked(func() { size, live = t.sched.Usage() })
	return size, live
}

func (t *term) cleanDown(ctx context.Context, bound func(live int64) int64) error {
	for size, live := t.usage(); size > bound(live); size, live = t.usage() {
		if err := t.cleanStep(ctx); err != nil {
			return err
		}
	}
	return nil
}

// cleanStep copies what is live in the oldest frames to the tail, and purges
// them once the copies are stored.
func (t *term) cleanStep(ctx context.Context) error {
	var (
		inhabited     []uint64
		floor, before uint64
	)
	t.locked(func() {
		inhabited, floor = t.sched.Oldest()
		before = t.sched.Floor()
	})
	if size, _ := t.usage(); len(inhabited) > 0 {
		end, err := t.q.quotas.TakeTurn(ctx, t.q.quotas.Room(size).Shared)
		if err != nil {
			return err
		}
		defer end()
	}
	err := t.evacuate(ctx, inhabited)
	if err != nil && (!errors.Is(err, errNoRoom) || inhabited[0] <= before) {
		return err
	}
	err = t.write(ctx, t.commitPoint, func() error {
		floor = t.sched.RaiseFloor(floor)
		return nil
	})
	if err != nil {
		return err
	}
	if err := t.purge(ctx, floor); err != nil {
		return err
	}
	t.locked(func() { t.sched.Purged(floor) })
	t.frames.cached.dropBelow(floor)
	return nil
}

// evacuate copies what is live in the given frames, from the first on, as far as the quotas leave room.
func (t *term) evacuate(ctx context.Context, seqs []uint64) error {
	size, live := t.usage()
	room, atOnce := t.q.quotas.Room(size), len(seqs)
	if room.Step < wholeStep {
		atOnce = parallelReads / 2 // most would be read in vain
	}
	var copied, written int64 // in bytes, and in frames
	for first := true; len(seqs) > 0; seqs = seqs[min(atOnce, len(seqs)):] {
		frames, err := t.readAll(ctx, seqs[:min(atOnce, len(seqs))])
		if err != nil {
			return err
		}
		// As many as fill a frame are copied at a time, since a quota may count frames.
		for done := false; len(frames) > 0; {
			err := t.write(ctx, t.roomPoint, func() error {
				for full := false; len(frames) > 0 && !full; frames, first = frames[1:], false {
					switch most := int64(len(frames[0].Data)); {
					case !first && copied+most > room.Step:
						done = true
						return nil
					case first && most > max(room.Free, 2*usualFrame) && live > size/2:
						// NATS would refuse the copy, and all that is written after it would wait.
						return errNoRoom
					}
					before := t.log.Pending()
					if err := t.sched.Evacuate(frames[0]); err != nil {
						return err
					}
					copied += int64(t.log.Pending() - before)
					full = t.log.Pending() >= usualFrame || len(frames[0].Data) >= usualFrame/2
				}
				return nil
			})
			written++
			if err != nil || done || room.MaxFrames > 0 && written >= (room.MaxFrames-room.Frames)/4 {
				return err
			}
		}
	}
	return nil
}

// purge tries until it succeeds. Starting the step afresh would append, and so
// grow a log that cannot shrink.
func (t *term) purge(ctx context.Context, floor uint64) error {
	for warned := false; ; warned = true {
		err := t.q.store.Purge(ctx, floor)
		if err == nil {
			return nil
		}
		if !warned && ctx.Err() == nil {
			t.q.logger.Warn("the queue's stream cannot be purged, and the queue will keep trying", "cause", err)
		}
		if !wake.Sleep(ctx, cleanEvery) {
			return err
		}
	}
}

// write runs a command of this term's own, and then waits for the given point.
func (t *term) write(ctx context.Context, until func() point, command func() error) error {
	var p point
	err := t.command(func() error {
		err := t.keep(command)
		p = until()
		t.step()
		return err
	})
	if err != nil {
		return err
	}
	return p.wait(ctx)
}

// readAll goes past the cache, where these frames would push out useful ones.
func (t *term) readAll(ctx context.Context, seqs []uint64) ([]record.Frame, error) {
	frames := make([]record.Frame, len(seqs))
	reads, ctx := errgroup.WithContext(ctx)
	reads.SetLimit(parallelReads / 4)
	for i, seq := range seqs {
		reads.Go(func() (err error) {
			frames[i], _, err = t.readStored(ctx, seq)
			if errors.Is(err, streamlog.ErrNotFound) {
				return record.Missing(seq)
			}
			return err
		})
	}
	return frames, reads.Wait()
}
