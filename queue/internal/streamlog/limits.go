package streamlog

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue/internal/record"
)

const (
	// An operator may set a limit on a stream at any time. So a log that is written
	// to asks again after this many bytes or frames, or after inspectEvery.
	inspectBytes  = 256 * units.KiB
	inspectFrames = 64
	inspectEvery  = 5 * time.Second
	inspectApart  = 50 * time.Millisecond
	// firstMaxBytes is the most that a new stream reserves in an account that requires max_bytes.
	firstMaxBytes = 64 * units.MiB
)

// streamLimits are the limits of a log's own stream, as last seen.
type streamLimits struct {
	mu          sync.Mutex
	subject     string
	bytes       gauge // its limit is 0 without max_bytes, and used is not kept
	maxFrames   int64
	first, last uint64 // the frames in the stream

	sized   bool  // Sluice chose max_bytes, and may raise it
	want    int64 // up to this
	cramped bool  // the stream is over half full
	stunted error // why it did not grow when it last should have

	inspecting           bool
	inspected, twinCheck time.Time
	newBytes, newFrames  int // since inspected
}

// SetLargest says how large the log may get, which decides its stream's
// max_bytes in an account that requires one. It is quick.
func (l *Log) SetLargest(size int64) {
	l.limits.mu.Lock()
	defer l.limits.mu.Unlock()
	l.limits.want = size + reserveOf(2*size)
}

// firstSize leaves room for the namespace's other queues, and as much again.
func (l *Log) firstSize() streams.Size {
	l.limits.mu.Lock()
	want := l.limits.want
	l.limits.mu.Unlock()
	if want == 0 || want > firstMaxBytes {
		want = firstMaxBytes
	}
	return streams.Size{Want: want, Shares: 2 * l.store.shared.count() * l.store.opts.Nodes()}
}

func (s *streamLimits) opened(subject string, info *jetstream.StreamInfo) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.subject, s.first, s.last = subject, max(1, info.State.FirstSeq), info.State.LastSeq
	s.inspected = time.Now()
	s.read(&info.Config)
}

// read takes in the stream's configuration. s.mu is held.
func (s *streamLimits) read(config *jetstream.StreamConfig) {
	s.bytes = gauge{limit: max(0, config.MaxBytes)}
	s.bytes.name = fmt.Sprintf("the max_bytes of the stream %s, %s,", config.Name, units.FormatSize(s.bytes.limit))
	s.maxFrames, s.sized = max(0, config.MaxMsgs), streams.Sized(config)
}

func (s *streamLimits) purged(floor uint64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.first = max(s.first, floor)
}

func (s *streamLimits) frames() int64 { return int64(s.last+1) - int64(s.first) }

func (s *streamLimits) atMaxFrames() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.maxFrames > 0 && s.frames() >= s.maxFrames
}

func (s *streamLimits) canGrow() bool { return s.sized && s.bytes.limit < s.want }

// appended keeps what is known of the quotas fresh, for as long as the log is written to.
func (l *Log) appended(f record.Frame) {
	if l.store.opts.Private {
		return
	}
	s := &l.limits
	s.mu.Lock()
	s.last = f.Seq
	s.newBytes += len(f.Data)
	s.newFrames++
	after := inspectEvery
	if s.newBytes >= inspectBytes || s.newFrames >= inspectFrames {
		after = inspectApart
	}
	s.mu.Unlock()
	l.inspectSoon(after)
	l.store.shared.grew(l, len(f.Data)+l.overhead())
}

// inspectSoon asks for the stream's limits, unless that was done within the given time.
func (l *Log) inspectSoon(after time.Duration) {
	s := &l.limits
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.inspecting && time.Since(s.inspected) >= after {
		s.newBytes, s.newFrames = 0, 0
		s.inspecting = l.spawn(l.inspect)
	}
}

// inspect reads the stream's limits, raises its max_bytes if that is due, and looks for a twin.
func (l *Log) inspect(ctx context.Context) {
	s := &l.limits
	stream, err := l.js.Stream(ctx, l.name)
	s.mu.Lock()
	if err == nil {
		s.read(&stream.CachedInfo().Config)
		s.cramped = s.cramped || int64(stream.CachedInfo().State.Bytes) > s.bytes.limit/2
	}
	grow, want := err == nil && s.cramped && s.canGrow(), s.want
	s.mu.Unlock()

	var stunted error
	if grow {
		stunted = streams.Grow(ctx, l.js, l.name, want)
		stream, err = l.js.Stream(ctx, l.name)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	if grow && err == nil {
		s.read(&stream.CachedInfo().Config)
	}
	s.inspecting, s.inspected, s.cramped, s.stunted = false, time.Now(), false, stunted
	if subject := s.subject; time.Since(s.twinCheck) >= inspectEvery {
		s.twinCheck = time.Now()
		l.spawn(func(ctx context.Context) {
			_ = l.lookForTwin(ctx, subject) // the next append reports it
		})
	}
}

// admitToStream is [Log.Admit] for the stream's own limits.
func (l *Log) admitToStream(use Use, size, bytes int64) (verdict Verdict) {
	s := &l.limits
	s.mu.Lock()
	g := s.bytes
	g.used = size + bytes
	keep := g.reserve()
	if use == ForResult {
		keep /= 2
	}
	growing := g.used > g.limit/2 && s.canGrow()
	s.cramped = s.cramped || growing
	switch {
	case g.limit > 0 && g.free() < keep && growing && s.stunted != nil:
		verdict.Full = fmt.Sprintf("%s, and it cannot grow: %v", g.refusal(), s.stunted)
	case g.limit > 0 && g.free() < keep:
		verdict = Verdict{Full: g.refusal(), Unsure: growing}
	case s.maxFrames > 0 && use == ForJob && s.frames() > s.maxFrames/2:
		verdict.Full = fmt.Sprintf("the max_msgs of the stream %s, %d, is used up, but for the half or less that draining needs", l.name, s.maxFrames)
	}
	growing = growing && s.stunted == nil
	s.mu.Unlock()
	if growing {
		l.inspectSoon(0)
	} else if verdict.Full != "" {
		l.inspectSoon(time.Second)
	}
	return verdict
}

func (s *streamLimits) narrow(room *Room, size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if g := s.bytes; g.limit > 0 {
		g.used = size
		room.narrow(&g, 1, 1)
	}
	if s.maxFrames > 0 {
		room.Frames, room.MaxFrames = s.frames(), s.maxFrames
		room.Short = room.Short || s.frames() > s.maxFrames/2
	}
}
