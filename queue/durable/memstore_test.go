package durable

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

var errTimeout = errors.New("the store timed out")

// A memStream stands for a JetStream stream, in simulated time.
type memStream struct {
	mu      sync.Mutex
	frames  map[uint64][]byte
	last    uint64
	faults  faults
	changed chan struct{} // closed when the faults change
	traffic traffic
}

// faults say how a stream misbehaves. The zero value is a perfect stream.
type faults struct {
	appendTakes, readTakes   time.Duration
	stallAppends, stallReads bool // until the faults change, or the request times out
	failAppends, failPurges  bool
	failLoads                bool   // the stream has its frames, and cannot read them
	loseAcks                 bool   // an append lands, and is reported as timed out
	purgeInReplay            uint64 // a purge to this floor lands once a replay has begun
}

type traffic struct{ appends, reads, purges, replays int }

func newMemStream() *memStream {
	return &memStream{frames: make(map[uint64][]byte), changed: make(chan struct{})}
}

func (s *memStream) set(f faults) {
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.changed)
	s.faults, s.changed = f, make(chan struct{})
}

func (s *memStream) seen() traffic {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.traffic
}

func (s *memStream) size() (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, data := range s.frames {
		n += len(data)
	}
	return n
}

// holding returns the oldest frame that contains the text, or 0.
func (s *memStream) holding(text string) uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, seq := range slices.Sorted(maps.Keys(s.frames)) {
		if bytes.Contains(s.frames[seq], []byte(text)) {
			return seq
		}
	}
	return 0
}

func (s *memStream) lose(seq uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.frames, seq)
}

func (s *memStream) damage(seq uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	data := bytes.Clone(s.frames[seq])
	data[len(data)-1] ^= 1
	s.frames[seq] = data
}

// snapshot returns what an owner would find if this one died now.
func (s *memStream) snapshot() *memStream {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := newMemStream()
	c.frames, c.last = maps.Clone(s.frames), s.last
	return c
}

// travel is a request's way to the stream. Like the real one, it gives up after a time.
func (s *memStream) travel(ctx context.Context, delay func(faults) (takes time.Duration, stalled bool)) error {
	timeout := time.After(3 * time.Second)
	for {
		s.mu.Lock()
		takes, stalled := delay(s.faults)
		changed := s.changed
		s.mu.Unlock()
		if !stalled {
			if takes > 0 {
				wake.Sleep(ctx, takes)
			}
			return ctx.Err()
		}
		select {
		case <-changed:
		case <-timeout:
			return errTimeout
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (s *memStream) FrameLimit() int  { return units.MiB - 256 }
func (s *memStream) Reachable() error { return nil }
func (s *memStream) Close()           {}

func (s *memStream) Replay(_ context.Context, visit func(record.Frame) error) (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.traffic.replays++
	if s.faults.failLoads {
		return 0, streamlog.ErrUnread
	}
	for _, seq := range slices.Sorted(maps.Keys(s.frames)) {
		if data, ok := s.frames[seq]; ok {
			if err := visit(record.Frame{Seq: seq, Data: data}); err != nil {
				return 0, err
			}
		}
		if floor := s.faults.purgeInReplay; floor != 0 {
			s.purge(floor)
			s.faults.purgeInReplay = 0
		}
	}
	return s.last, nil
}

func (s *memStream) Append(ctx context.Context, f record.Frame) error {
	if err := s.travel(ctx, func(f faults) (time.Duration, bool) { return f.appendTakes, f.stallAppends }); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.traffic.appends++
	switch {
	case s.faults.failAppends:
		return errors.New("the disk is on fire")
	case len(f.Data) > s.FrameLimit():
		return errors.New("maximum payload exceeded")
	case f.Seq == s.last+1:
		s.frames[f.Seq], s.last = bytes.Clone(f.Data), f.Seq
	case !bytes.Equal(s.frames[f.Seq], f.Data):
		ours, _ := f.Check()
		if theirs, err := (record.Frame{Seq: f.Seq, Data: s.frames[f.Seq]}).Check(); err == nil && theirs.Epoch >= ours.Epoch {
			return streamlog.ErrFenced
		}
		return streamlog.ErrDiverged
	}
	if s.faults.loseAcks {
		return errTimeout
	}
	return nil
}

func (s *memStream) Read(ctx context.Context, seq uint64) (record.Frame, error) {
	if err := s.travel(ctx, func(f faults) (time.Duration, bool) { return f.readTakes, f.stallReads }); err != nil {
		return record.Frame{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.traffic.reads++
	if s.faults.failLoads {
		return record.Frame{}, streamlog.ErrUnread
	}
	data, ok := s.frames[seq]
	if !ok {
		return record.Frame{}, streamlog.ErrNotFound
	}
	return record.Frame{Seq: seq, Data: data}, nil
}

func (s *memStream) Purge(_ context.Context, floor uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.traffic.purges++; s.faults.failPurges {
		return errTimeout
	}
	s.purge(floor)
	return nil
}

func (s *memStream) purge(floor uint64) {
	maps.DeleteFunc(s.frames, func(seq uint64, _ []byte) bool { return seq < floor })
}
