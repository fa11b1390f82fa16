// Package repair finds what is damaged in a queue's log, and writes the rest out as a whole log.
//
// It is not for other programs, and promises them nothing. It is importable only
// because `sluice repair` needs the queue's internals. Run that command instead.
package repair

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/sched"
)

// keptBytes bounds the frames of the damaged log that are held in memory.
const keptBytes = 64 * units.MiB

// A Source is a log that may be damaged.
type Source interface {
	// Each gives the frames to visit in order. One that is not intact was found in a damaged place, and may be anything.
	Each(ctx context.Context, visit func(seq uint64, data []byte, intact bool) error) error
	// Read returns a frame that Each has given.
	Read(ctx context.Context, seq uint64) ([]byte, error)
}

// A Survey is what a log still holds.
type Survey struct {
	source  Source
	salvage *sched.Salvage
	mark    record.Mark
	newest  record.Header // of the last frame that is known

	first, last uint64 // the frames that the source has, whole or not
	whole       uint64 // how many of them are whole
	floor       uint64 // the oldest that the log needs
}

// Examine reads a log twice, and changes nothing. mark is the queue's, or nil.
func Examine(ctx context.Context, source Source, mark []byte) (*Survey, error) {
	s := &Survey{source: source, mark: record.DecodeMark(mark)}
	var heads lastHead
	err := s.eachWhole(ctx, func(f record.Frame) (err error) {
		s.whole++
		s.newest, err = f.Visit(&heads)
		return err
	})
	if err != nil {
		return nil, err
	}
	if heads.seen && heads.Secret != s.mark.Head.Secret {
		s.mark = record.Mark{} // it is of another log
	}
	// With no head left, the mark's floor may be ahead of what was stored.
	s.floor = max(1, heads.Floor)
	if !heads.seen && s.mark.Frame != 0 {
		s.floor = max(1, s.mark.Head.Floor)
	}
	if !heads.seen && s.first != 0 {
		s.floor = min(s.floor, s.first)
	}
	if s.mark.Frame > s.last {
		s.newest = s.mark.Header
	}
	s.salvage = sched.NewSalvage(s.floor)
	if err := s.eachWhole(ctx, s.salvage.Add); err != nil {
		return nil, err
	}
	s.salvage.End(s.last, &s.mark)
	return s, nil
}

// eachWhole gives visit the frames that pass their checks, and notes how far the others reach.
func (s *Survey) eachWhole(ctx context.Context, visit func(record.Frame) error) error {
	err := s.source.Each(ctx, func(seq uint64, data []byte, intact bool) error {
		f := record.Frame{Seq: seq, Data: data}
		_, err := f.Check()
		if _, newer := errors.AsType[record.VersionError](err); newer && intact {
			return err
		}
		if s.first == 0 && (intact || err == nil) {
			s.first = seq
		}
		s.last = max(s.last, seq)
		if err != nil {
			return nil
		}
		return visit(f)
	})
	if _, unreadable := errors.AsType[*record.UnreadableError](err); unreadable {
		return fmt.Errorf("%w; that is no damage, so run the release that wrote it", err)
	}
	return err
}

// Empty reports whether nothing is known of the queue at all.
func (s *Survey) Empty() bool { return s.last == 0 && s.mark.Frame == 0 }

// Damaged reports whether a frame that the log needs is damaged or missing.
func (s *Survey) Damaged() bool { return len(s.salvage.LostFrames()) > 0 }

// readable reports whether an owner can read the source from end to end, whatever it has lost after that.
func (s *Survey) readable() bool {
	return s.whole > 0 && s.whole == s.last-s.first+1 && s.first <= s.floor
}

// write appends a whole log from the frame first on, and returns its mark.
// With onlyHead, the frames before it are kept as they are.
func (s *Survey) write(ctx context.Context, first uint64, frameLimit int, onlyHead bool, add func(record.Frame) error) (record.Mark, error) {
	log := record.NewWriter(first, frameLimit)
	// The new frames carry the old clocks, so that the next owner counts the time since then.
	clocks := s.newest
	if clocks.Wall == 0 {
		clocks.Now, clocks.Wall = time.Now().UnixNano(), time.Now().UnixNano()
	}
	flush := func(least int) error {
		for log.Pending() > least {
			f, _ := log.Take(clocks.Now, clocks.Wall)
			if err := add(f); err != nil {
				return err
			}
		}
		return ctx.Err()
	}
	var secret [16]byte
	rand.Read(secret[:])
	s.salvage.Begin(log, min(s.floor, first), secret)
	err := flush(0)
	if err == nil && !onlyHead {
		frames := frameCache{source: s.source}
		read := func(ref record.Ref) ([]byte, error) { return frames.bytesAt(ctx, ref) }
		err = s.salvage.Rewrite(log, first, read, func() error { return flush(64 * units.KiB) })
	}
	if err == nil {
		err = flush(0)
	}
	return record.Mark{Header: clocks, Frame: log.Last(), Head: s.salvage.Head()}, err
}

// A frameCache is enough for reads that mostly go from the front of the log to its back.
type frameCache struct {
	source Source
	frames map[uint64][]byte
	bytes  int
}

func (c *frameCache) bytesAt(ctx context.Context, ref record.Ref) ([]byte, error) {
	if ref.Len == 0 {
		return nil, nil
	}
	data, held := c.frames[ref.Frame]
	if !held {
		var err error
		if data, err = c.source.Read(ctx, ref.Frame); err != nil {
			return nil, err
		}
		if _, err := (record.Frame{Seq: ref.Frame, Data: data}).Check(); err != nil {
			return nil, err
		}
		if c.frames == nil || c.bytes > keptBytes {
			c.frames, c.bytes = make(map[uint64][]byte), 0
		}
		c.frames[ref.Frame] = data
		c.bytes += len(data)
	}
	part, _ := ref.In(data) // the frame has passed its check, so it is the one that ref was made for
	return part, nil
}

// lastHead is a visitor that keeps the last head.
type lastHead struct {
	record.Ignore
	seen   bool
	Secret [16]byte
	Floor  uint64
}

func (v *lastHead) Head(h record.Head) { v.seen, v.Secret, v.Floor = true, h.Secret, h.Floor }
