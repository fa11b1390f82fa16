package repair

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

const (
	parallelReads = 16
	// A request that fails is made this many times, retryPause apart.
	tries      = 10
	retryPause = 300 * time.Millisecond
)

var errRunning = errors.New("the stream is being written to, so the queue is running")

// A Stream is a queue's stream: the [Source] of a repair, or where the repaired log goes, or both.
type Stream struct {
	log    *streamlog.Log
	extent streamlog.Extent // when it was opened
	mark   record.Mark
}

// OpenStream opens the named queue's stream. With create, it makes one that is missing.
func OpenStream(ctx context.Context, nc *nats.Conn, name string, opts durable.StorageOptions, create bool) (*Stream, error) {
	store, err := streamlog.NewStore(nc, streamlog.Options{
		Namespace: opts.Namespace, Domain: opts.Domain, Replicas: opts.Replicas, Private: opts.Private, Marks: opts.Marks, Logger: opts.Logger,
	})
	if err != nil {
		return nil, err
	}
	s := &Stream{log: store.Log(name)}
	if !create {
		s.mark, err = s.log.LoadMark(ctx)
	}
	if err == nil {
		s.extent, err = s.log.Open(ctx, create)
	}
	if err != nil {
		s.Close()
		return nil, err
	}
	if anew, _ := s.log.Replaced(); anew && s.extent.Last == 0 {
		s.mark = record.Mark{}
	}
	return s, nil
}

// Close lets go of the stream.
func (s *Stream) Close() { s.log.Close() }

// Examine is [Examine] for the stream as it was when it was opened.
func (s *Stream) Examine(ctx context.Context) (*Survey, error) {
	var mark []byte
	if s.mark.Frame != 0 {
		mark = s.mark.Encode()
	}
	survey, err := Examine(ctx, s, mark)
	if err != nil || !s.NeedsRepair(survey) {
		return survey, err
	}
	// An owner's cleaning would have looked like damage.
	now, err := s.log.Extent(ctx)
	if err == nil && now != s.extent {
		err = errRunning
	}
	return survey, err
}

// NeedsRepair reports whether the surveyed stream stops its queue.
func (s *Stream) NeedsRepair(survey *Survey) bool {
	return survey.Damaged() || s.extent.Last > 0 && !survey.readable()
}

// Each implements [Source].
func (s *Stream) Each(ctx context.Context, visit func(seq uint64, data []byte, intact bool) error) error {
	last := s.extent.Last
	for next := max(1, min(s.extent.First, last)); next <= last; next += parallelReads {
		frames := make([][]byte, min(parallelReads, last-next+1))
		var reads errgroup.Group
		for i := range frames {
			reads.Go(func() (err error) {
				frames[i], err = s.Read(ctx, next+uint64(i))
				if errors.Is(err, streamlog.ErrNotFound) || errors.Is(err, streamlog.ErrUnread) {
					return nil
				}
				return err
			})
		}
		if err := reads.Wait(); err != nil {
			return err
		}
		for i, data := range frames {
			if err := visit(next+uint64(i), data, true); err != nil {
				return err
			}
		}
	}
	return nil
}

// Read implements [Source].
func (s *Stream) Read(ctx context.Context, seq uint64) ([]byte, error) {
	var f record.Frame
	err := persist(ctx, func() (err error) {
		f, err = s.log.Read(ctx, seq)
		return err
	})
	return f.Data, err
}

// persist makes a request until it has an answer that will not change, or has failed too often.
func persist(ctx context.Context, request func() error) error {
	for try := 1; ; try++ {
		err := request()
		final := errors.Is(err, streamlog.ErrNotFound) || errors.Is(err, streamlog.ErrFenced) || errors.Is(err, streamlog.ErrDiverged)
		if err == nil || final || try == tries || !wake.Sleep(ctx, retryPause) {
			return err
		}
	}
}

// Copy writes the stream's messages to w as a tar archive, each in a file that is named by its sequence.
func (s *Stream) Copy(ctx context.Context, w io.Writer) error {
	archive := tar.NewWriter(w)
	err := s.Each(ctx, func(seq uint64, data []byte, _ bool) error {
		if data == nil {
			return nil
		}
		if err := archive.WriteHeader(&tar.Header{Name: fmt.Sprintf("%020d", seq), Mode: 0o600, Size: int64(len(data))}); err != nil {
			return err
		}
		_, err := archive.Write(data)
		return err
	})
	return errors.Join(err, archive.Close())
}

// Mend appends what the survey has found, and then purges all that came before.
// If it is cut off, the queue stays stopped, and it can be done again.
func (s *Stream) Mend(ctx context.Context, survey *Survey) error {
	first, onlyHead := s.extent.Last+1, survey.source == Source(s) && survey.readable()
	mark, err := survey.write(ctx, first, s.log.FrameLimit(), onlyHead, func(f record.Frame) error {
		return persist(ctx, func() error { return s.log.Append(ctx, f) })
	})
	if errors.Is(err, streamlog.ErrFenced) || errors.Is(err, streamlog.ErrDiverged) {
		return fmt.Errorf("%w, or another repair is: %w", errRunning, err)
	}
	if err != nil {
		return err
	}
	s.log.StoreMark(mark)
	if s.mark.Frame > mark.Frame { // the old one would stop the queue again
		err = persist(ctx, func() error { return s.log.FlushMark(ctx) })
	}
	if err != nil || onlyHead {
		return err
	}
	return persist(ctx, func() error { return s.log.Purge(ctx, first) })
}
