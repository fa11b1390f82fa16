package streamlog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue/internal/record"
)

// errSilent means that a consumer stopped short of the end, and another may do better.
var errSilent = errors.New("NATS does not answer")

const (
	// How long a replay waits for the next frame from its first consumer, and at most from any.
	firstPatience = 500 * time.Millisecond
	lastPatience  = 8 * time.Second
	// parallelGets is how many frames a replay without a consumer asks for at once.
	parallelGets = 16
)

// Replay opens the stream, creating it if need be, and gives each frame to
// visit in order. It returns the sequence of the newest frame ever stored.
// It takes turns with the replays of the store's other logs.
func (l *Log) Replay(ctx context.Context, visit func(record.Frame) error) (last uint64, err error) {
	if l.store.opts.Private && !l.failed && !wake.Sleep(ctx, l.store.opening.book(time.Now())) {
		return 0, ctx.Err()
	}
	lane := l.store.replays.first
	if l.failed {
		lane = l.store.replays.retry
	}
	r := &replay{Log: l, visit: visit}
	if r.turn, err = lane.enter(ctx); err != nil {
		return 0, err
	}
	defer func() { r.turn.end() }()
	err = r.run(ctx)
	l.failed = err != nil
	if err != nil {
		return 0, err
	}
	return r.next - 1, nil
}

// A replay is one call of [Log.Replay].
type replay struct {
	*Log
	visit      func(record.Frame) error
	next, last uint64
	bytes      int // that the stream held when it was opened

	turn   *turn
	inTurn int // bytes visited in this turn
}

func (r *replay) run(ctx context.Context) error {
	if err := r.open(ctx); err != nil {
		return err
	}
	if err := r.finishPending(ctx); err != nil {
		return err
	}
	r.turn.progress()
	state := r.info.State
	r.next, r.last, r.bytes = max(1, state.FirstSeq), state.LastSeq, int(state.Bytes)
	switch {
	case r.last == 0:
		return nil
	case state.Msgs == 0:
		return record.Missing(r.last)
	}
	// In a cluster a new consumer may be announced before the routes to and from it
	// are known, and its first pull is then lost. It may also land on a replica that
	// lags. So a silent consumer is replaced, each time with more patience.
	for patience := firstPatience; ; patience = min(2*patience, lastPatience) {
		from, began := r.next, time.Now()
		err := r.consume(ctx, patience)
		if !errors.Is(err, errSilent) {
			return err
		}
		if r.next == from {
			if _, err := r.Read(ctx, r.last); errors.Is(err, ErrNotFound) {
				return record.Missing(r.last)
			}
			if _, err := r.Read(ctx, r.next); errors.Is(err, ErrUnread) {
				return err
			}
			if patience == lastPatience || !wake.Sleep(ctx, patience/4-time.Since(began)) {
				return err
			}
		}
	}
}

func (r *replay) failure(ctx context.Context, err error) error {
	silent := errors.Is(err, nats.ErrTimeout) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, nats.ErrNoResponders)
	if silent && ctx.Err() == nil {
		err = errSilent
	}
	return fmt.Errorf("reading the stream %s at frame %d: %w", r.name, r.next, err)
}

// consume visits the frames that are left, through one consumer. Each chunk is
// on its way while the one before it is visited.
func (r *replay) consume(ctx context.Context, patience time.Duration) error {
	p, err := r.newPuller(ctx, r.next, patience)
	if streams.CodeOf(err) != 0 && !errors.Is(err, jetstream.ErrStreamNotFound) {
		return r.getEach(ctx) // max_consumers is reached, or some other limit forbids this one
	}
	if err != nil {
		return r.failure(ctx, err)
	}
	defer p.close(ctx)

	pulling, stop := context.WithCancel(ctx)
	chunks := make(chan []record.Frame)
	var pullErr error
	go func(next uint64) {
		defer close(chunks)
		for next <= r.last && pullErr == nil {
			var frames []record.Frame
			frames, pullErr = p.pull(pulling, int(r.last-next+1), r.bytes)
			if len(frames) > 0 {
				next = frames[len(frames)-1].Seq + 1
				chunks <- frames
			}
		}
	}(r.next)
	for frames := range chunks {
		if err == nil {
			err = r.visitAll(ctx, frames)
		}
		if err != nil {
			stop()
		}
	}
	stop()
	if err == nil && r.next <= r.last {
		return r.failure(ctx, pullErr)
	}
	return err
}

// getEach visits the frames that are left, with a request for each.
func (r *replay) getEach(ctx context.Context) error {
	for size := r.bytes / int(r.last-r.next+1); r.next <= r.last; {
		frames := make([]record.Frame, min(parallelGets, r.last-r.next+1))
		var gets errgroup.Group
		for i := range frames {
			gets.Go(func() (err error) {
				frames[i], err = r.read(ctx, r.next+uint64(i), size)
				if errors.Is(err, ErrNotFound) {
					return nil
				}
				return err
			})
		}
		if err := gets.Wait(); err != nil {
			return r.failure(ctx, err)
		}
		end := r.next + uint64(len(frames))
		if end > r.last && frames[len(frames)-1].Seq == 0 {
			return record.Missing(r.last)
		}
		for _, f := range frames {
			size = max(size, len(f.Data))
		}
		// As through a consumer, visit sees a gap where a frame is missing.
		if err := r.visitAll(ctx, slices.DeleteFunc(frames, func(f record.Frame) bool { return f.Seq == 0 })); err != nil {
			return err
		}
		r.next = end
	}
	return nil
}

// visitAll visits frames, and then waits for another turn if this one is used up.
func (r *replay) visitAll(ctx context.Context, frames []record.Frame) error {
	r.turn.progress()
	for _, f := range frames {
		if f.Seq > r.next { // a consumer also passes over what its server fails to load
			if err := r.confirmMissing(ctx, r.next); !errors.Is(err, ErrNotFound) {
				return err
			}
		}
		if err := r.visit(f); err != nil {
			return err
		}
		r.sizes.add(f)
		r.next = f.Seq + 1
		r.inTurn += len(f.Data) + messageOverhead
	}
	if r.inTurn < turnBytes || r.next > r.last {
		return nil
	}
	r.turn.end()
	turn, err := r.store.replays.later.enter(ctx)
	if err == nil {
		r.turn, r.inTurn = turn, 0
	}
	return err
}
