package durable

import (
	"bytes"
	"context"
	"errors"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

const parallelReads = 16

// errMoved means that the cleaner has purged a frame since it was looked up.
var errMoved = errors.New("the frame has been cleaned away")

// frames are the stored frames at hand, and those on their way.
type frames struct {
	cached  *cachePart
	fresh   record.Frame // has just been read, and is at hand whatever the cache has done with it
	reads   map[uint64]*read
	readers chan struct{} // holds a token for each read under way
}

// A read is one frame on its way from the stream.
type read struct {
	done  chan struct{}
	frame record.Frame
	err   error
}

func newFrames(c *cache) frames {
	return frames{cached: c.newPart(), reads: make(map[uint64]*read), readers: make(chan struct{}, parallelReads)}
}

// frameAtHand returns a frame that is in memory, valid until the next command.
func (t *term) frameAtHand(seq uint64) ([]byte, bool) {
	if data, ok := t.frames.cached.get(seq); ok {
		return data, true
	}
	if t.frames.fresh.Seq == seq {
		return t.frames.fresh.Data, true
	}
	if t.commit.sending.Seq == seq {
		return t.commit.sending.Data, true
	}
	return t.log.Peek(seq)
}

// payloadAt returns a copy of a planned job's payload, or sends for its frame.
func (t *term) payloadAt(ref record.Ref) ([]byte, bool) {
	frame, ok := t.frameAtHand(ref.Frame)
	if !ok {
		t.startRead(ref.Frame)
		return nil, false
	}
	payload, _ := ref.In(frame) // a frame is checked as it is read, so it is the one that ref was made for
	return bytes.Clone(payload), true
}

func (t *term) startRead(seq uint64) *read {
	r := t.frames.reads[seq]
	if r != nil {
		return r
	}
	r = &read{done: make(chan struct{})}
	t.frames.reads[seq] = r
	t.tasks.Go(func() {
		defer close(r.done)
		var took time.Duration
		r.frame, took, r.err = t.readStored(t.ctx, seq)
		t.locked(func() { t.finishRead(seq, r, took) })
	})
	return r
}

// readStored tries until it has the frame, or the word that there is none, or that it has long been unreadable.
func (t *term) readStored(ctx context.Context, seq uint64) (record.Frame, time.Duration, error) {
	t.frames.readers <- struct{}{}
	defer func() { <-t.frames.readers }()
	for first := time.Now(); ctx.Err() == nil; {
		began := time.Now()
		f, err := t.q.store.Read(ctx, seq)
		took := time.Since(began)
		if err == nil {
			_, err = f.Check()
			return f, took, err
		}
		if errors.Is(err, streamlog.ErrNotFound) || errors.Is(err, streamlog.ErrUnread) && time.Since(first) >= patience {
			return f, took, err
		}
		wake.Sleep(ctx, retryPause)
	}
	return record.Frame{}, 0, queue.ErrUnavailable.Withf("%v", context.Cause(ctx))
}

func (t *term) finishRead(seq uint64, r *read, took time.Duration) {
	delete(t.frames.reads, seq)
	switch {
	case t.ended:
		return
	case r.err == nil:
		t.frames.cached.add(r.frame)
		t.frames.fresh = r.frame
		defer func() { t.frames.fresh = record.Frame{} }()
		t.commit.observe(t.clock.now(), took)
	case seq < t.sched.Floor():
		r.err = errMoved
	default:
		if errors.Is(r.err, streamlog.ErrNotFound) {
			r.err = record.Missing(seq)
		}
		t.end(r.err)
		return
	}
	t.sched.Load(t.payloadAt)
	t.step()
}

// bytesAt returns a copy of the bytes that ref locates, or nil for the zero Ref.
func (t *term) bytesAt(ctx context.Context, ref record.Ref) ([]byte, error) {
	if ref.Len == 0 {
		if ref.Frame == 0 {
			return nil, nil
		}
		return []byte{}, nil
	}
	var (
		data []byte
		ok   bool
		r    *read
	)
	err := t.command(func() error {
		if len(t.frames.reads) >= maxWaiters {
			return queue.ErrUnavailable.Withf("%d reads of the queue's stream are waiting, which is the limit", maxWaiters)
		}
		data, ok = t.payloadAt(ref)
		r = t.frames.reads[ref.Frame]
		return nil
	})
	if ok || err != nil {
		return data, err
	}
	select {
	case <-r.done:
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(patience):
		return nil, queue.ErrUnavailable.Withf("the queue's stream does not answer")
	}
	if r.err != nil && !errors.Is(r.err, errMoved) {
		return nil, queue.ErrUnavailable.Withf("%v", r.err)
	}
	data, _ = ref.In(r.frame.Data)
	return bytes.Clone(data), r.err
}
