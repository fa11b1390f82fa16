package streamlog

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/queue/internal/record"
)

// The ways in which an append fails for good.
var (
	// ErrFenced means that a later owner has written to the log, or has claimed it.
	ErrFenced = errors.New("another Sluice has taken the queue over")
	// ErrDiverged means that the log is not as this owner left it, and must be read again.
	ErrDiverged = errors.New("the stream is not as this owner left it")
)

// Append tries for a few seconds to store f as the frame after the newest. After
// any error but [ErrFenced] and [ErrDiverged], f may or may not be stored: call
// Append again with the same frame, which finds out. A quota that is used up is an [ErrFull].
func (l *Log) Append(ctx context.Context, f record.Frame) error {
	if err := l.store.CheckServer(l.nc); err != nil {
		return err
	}
	if l.hasTwin() {
		return fmt.Errorf("%w: %w", ErrDiverged, twinError(l.subject))
	}
	_, err := insist(ctx, l, func(ctx context.Context) (struct{}, error) { return struct{}{}, l.publish(ctx, f) })
	if err != nil {
		return l.explainRefusal(err)
	}
	l.sizes.add(f)
	l.appended(f)
	return nil
}

func (l *Log) publish(ctx context.Context, f record.Frame) error {
	if claimed := l.claims.newest.Load(); claimed != 0 {
		if ours, _ := f.Check(); ours.Epoch < claimed {
			return ErrFenced
		}
	}
	ack, err := l.js.Publish(ctx, l.subject, f.Data, jetstream.WithExpectLastSequence(f.Seq-1), jetstream.WithRetryAttempts(0))
	if refusal, ok := errors.AsType[*jetstream.APIError](err); ok && refusal.ErrorCode == jetstream.JSErrCodeStreamWrongLastSequence {
		return l.resolve(ctx, f)
	}
	if errors.Is(err, jetstream.ErrNoStreamResponse) {
		if _, err := l.js.Stream(ctx, l.name); errors.Is(err, jetstream.ErrStreamNotFound) {
			return fmt.Errorf("%w: it has been deleted", ErrDiverged)
		}
	}
	if location := l.store.location.Load(); err == nil && location.Domain != "" && ack.Domain != location.Domain {
		l.store.twins.Store(l.queue, struct{}{})
		return fmt.Errorf("%w: %w", ErrDiverged, twinError(l.subject))
	}
	if err == nil && (ack.Stream != l.name || ack.Sequence != f.Seq) {
		return fmt.Errorf("%w: frame %d was stored as message %d of %s", ErrDiverged, f.Seq, ack.Sequence, ack.Stream)
	}
	return err
}

// resolve finds out why the stream does not end just before f.
func (l *Log) resolve(ctx context.Context, f record.Frame) error {
	info, err := l.askLeader(ctx)
	if err != nil {
		return err
	}
	switch state := info.State; {
	case state.LastSeq == f.Seq-1:
		// A replicated stream counts a message from when it is proposed, and shows it once it is stored.
		return fmt.Errorf("frame %d is still being replicated", f.Seq)
	case state.LastSeq < f.Seq:
		return fmt.Errorf("%w: it ends at frame %d, not %d", ErrDiverged, state.LastSeq, f.Seq-1)
	}
	found, err := l.readFromLeader(ctx, f.Seq)
	if errors.Is(err, ErrNotFound) {
		// Whoever has cleaned this far has written the newest frame too.
		found, err = l.readFromLeader(ctx, info.State.LastSeq)
	}
	if errors.Is(err, ErrNotFound) {
		return fmt.Errorf("%w: frame %d has been removed", ErrDiverged, f.Seq)
	}
	if err != nil || bytes.Equal(found.Data, f.Data) {
		return err
	}
	ours, _ := f.Check()
	theirs, err := found.Check()
	switch {
	case err != nil:
		return fmt.Errorf("%w: something else is at frame %d", ErrDiverged, found.Seq)
	case theirs.Epoch >= ours.Epoch:
		return ErrFenced
	}
	if err := l.claims.announce(ours.Epoch); err != nil {
		return err
	}
	return fmt.Errorf("%w: the owner before it has written frame %d", ErrDiverged, found.Seq)
}
