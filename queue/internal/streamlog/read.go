package streamlog

import (
	"context"
	"errors"
	"sync"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/queue/internal/record"
)

// ErrNotFound means that the stream's leader has no such frame.
var ErrNotFound = errors.New("no such frame")

// Read returns one frame. It waits for its turn among the reads of all the store's logs.
func (l *Log) Read(ctx context.Context, seq uint64) (record.Frame, error) {
	size, known := l.sizes.of(seq)
	if !known {
		size = l.FrameLimit()
	}
	return l.read(ctx, seq, size)
}

// read is Read for a frame that is expected to have about the given size.
func (l *Log) read(ctx context.Context, seq uint64, size int) (record.Frame, error) {
	release, err := l.reserve(ctx, size)
	if err != nil {
		return record.Frame{}, err
	}
	defer release()
	return insist(ctx, l, func(ctx context.Context) (record.Frame, error) { return l.readFromAny(ctx, seq) })
}

// reserve takes bytes from the store's budget. Only one read of a log waits
// there at a time, so logs take turns however many reads each has.
func (l *Log) reserve(ctx context.Context, bytes int) (release func(), err error) {
	select {
	case l.turn <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	defer func() { <-l.turn }()
	return l.store.reads.acquire(ctx, bytes)
}

func (l *Log) readFromAny(ctx context.Context, seq uint64) (record.Frame, error) {
	if msg, err := l.stream.GetMsg(ctx, seq); err == nil {
		return record.Frame{Seq: seq, Data: msg.Data}, nil
	}
	// Any replica may have answered, and one that lags knows nothing of new frames.
	f, err := l.readFromLeader(ctx, seq)
	if errors.Is(err, ErrNotFound) {
		err = l.confirmMissing(ctx, seq)
	}
	return f, err
}

func (l *Log) readFromLeader(ctx context.Context, seq uint64) (record.Frame, error) {
	msg, err := streams.GetFromLeader(ctx, l.js, l.name, streams.Query{Seq: seq})
	switch {
	case errors.Is(err, jetstream.ErrMsgNotFound):
		return record.Frame{}, ErrNotFound
	case err != nil:
		return record.Frame{}, err
	}
	return record.Frame{Seq: seq, Data: msg.Data}, nil
}

// frameSizes are the sizes of the frames that were read back or appended since,
// so that a read can reserve what it will bring.
type frameSizes struct {
	mu    sync.Mutex
	first uint64
	sizes []uint32
}

func (s *frameSizes) add(f record.Frame) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.Seq != s.first+uint64(len(s.sizes)) { // the log is being read again
		s.first, s.sizes = f.Seq, nil
	}
	s.sizes = append(s.sizes, uint32(len(f.Data)))
}

func (s *frameSizes) dropBelow(floor uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if floor > s.first {
		s.first, s.sizes = floor, s.sizes[min(floor-s.first, uint64(len(s.sizes))):]
	}
}

func (s *frameSizes) of(seq uint64) (size int, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if seq < s.first || seq-s.first >= uint64(len(s.sizes)) {
		return 0, false
	}
	return int(s.sizes[seq-s.first]), true
}
