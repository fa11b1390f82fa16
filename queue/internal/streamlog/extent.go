package streamlog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
)

// Each check of a stream is a request to JetStream's API, which all of a server's users share.
const (
	// Beside appends, a log may check this often each second, and a store's logs together five times as often.
	checksPerSecond = 40
	// A quiet log checks every checkQuiet, or less often so that the store's logs together do every checksApart.
	checkQuiet  = 2 * time.Second
	checksApart = 20 * time.Millisecond
)

// ErrUnread means that the stream has a frame and could not deliver it, as when its server is out of file descriptors.
var ErrUnread = errors.New("NATS has the frame and cannot read it")

// An Extent says which frames a stream holds.
type Extent struct {
	First, Last uint64
	Gaps        bool // some between them have been deleted
}

// Open takes the place of [Log.Replay] for a log that is to be repaired. With create, it makes a stream that is missing.
func (l *Log) Open(ctx context.Context, create bool) (Extent, error) {
	if _, err := l.Extent(ctx); streams.CodeOf(err) == jetstream.JSErrCodeStreamNotFound && !create {
		return Extent{}, fmt.Errorf("NATS has no stream %s", l.name)
	}
	if err := l.open(ctx); err != nil {
		return Extent{}, err
	}
	if err := l.finishPending(ctx); err != nil {
		return Extent{}, err
	}
	return l.Extent(ctx)
}

func (l *Log) askLeader(ctx context.Context) (*jetstream.StreamInfo, error) {
	return streams.InfoFromLeader(ctx, l.js, l.name, false)
}

// Extent asks the stream's leader.
func (l *Log) Extent(ctx context.Context) (Extent, error) {
	info, err := l.askLeader(ctx)
	if err != nil {
		return Extent{}, err
	}
	state := &info.State
	return Extent{First: state.FirstSeq, Last: state.LastSeq, Gaps: state.NumDeleted > 0}, nil
}

// MayCheck reports whether the log may call [Log.Extent] for an append, and counts that call.
func (l *Log) MayCheck() bool {
	return !l.store.opts.Private && l.checks.Allow() && l.store.checks.Allow()
}

// CheckEvery returns how often the log should call [Log.Extent] otherwise, or 0 if nobody else can reach the stream.
func (l *Log) CheckEvery() time.Duration {
	if l.store.opts.Private {
		return 0
	}
	return max(checkQuiet, checksApart*time.Duration(l.store.shared.count()))
}

// confirmMissing returns [ErrNotFound] only if the stream's own state has no such
// frame. A server says "not found" for any frame that it fails to load.
func (l *Log) confirmMissing(ctx context.Context, seq uint64) error {
	info, err := streams.InfoFromLeader(ctx, l.js, l.name, true)
	if err != nil {
		return err
	}
	state := &info.State
	if seq < state.FirstSeq || seq > state.LastSeq || slices.Contains(state.Deleted, seq) {
		return ErrNotFound
	}
	return fmt.Errorf("frame %d: %w, which passes if its server is only short of file descriptors or memory", seq, ErrUnread)
}
