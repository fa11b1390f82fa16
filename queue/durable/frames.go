package durable

import (
	"bytes"
	"container/list"
	"context"
	"errors"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

const (
	cacheBytes    = 16 * units.MiB
	cacheOverhead = 128 // of each frame in the cache
	parallelReads = 16
)

// errMoved means that the cleaner has purged a frame since it was looked up.
var errMoved = errors.New("the frame has been cleaned away")

// frames are the stored frames at hand, and those on their way.
type frames struct {
	cached  map[uint64]*list.Element
	byUse   list.List // of record.Frame, the one used last in front
	bytes   int
	reads   map[uint64]*read
	readers chan struct{} // holds a token for each read under way
}

// A read is one frame on its way from the stream.
type read struct {
	done  chan struct{}
	frame record.Frame
	err   error
}

func newFrames() frames {
	return frames{
		cached: make(map[uint64]*list.Element), reads: make(map[uint64]*read), readers: make(chan struct{}, parallelReads),
	}
}

func (c *frames) add(f record.Frame) {
	if c.cached[f.Seq] != nil {
		return
	}
	c.cached[f.Seq] = c.byUse.PushFront(f)
	for c.bytes += len(f.Data) + cacheOverhead; c.bytes > cacheBytes && c.byUse.Len() > 1; {
		c.drop(c.byUse.Back())
	}
}

func (c *frames) drop(e *list.Element) {
	f := c.byUse.Remove(e).(record.Frame)
	delete(c.cached, f.Seq)
	c.bytes -= len(f.Data) + cacheOverhead
}

// dropBelow drops the least used frames for as long as they are older than floor.
func (c *frames) dropBelow(floor uint64) {
	for e := c.byUse.Back(); e != nil && e.Value.(record.Frame).Seq < floor; e = c.byUse.Back() {
		c.drop(e)
	}
}

// frameAtHand returns a frame that is in memory, valid until the next command.
func (t *term) frameAtHand(seq uint64) ([]byte, bool) {
	if e := t.frames.cached[seq]; e != nil {
		t.frames.byUse.MoveToFront(e)
		return e.Value.(record.Frame).Data, true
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
		t.q.mu.Lock()
		defer t.q.mu.Unlock()
		t.finishRead(seq, r, took)
	})
	return r
}

// readStored tries until it has the frame or the word that there is none.
func (t *term) readStored(ctx context.Context, seq uint64) (record.Frame, time.Duration, error) {
	t.frames.readers <- struct{}{}
	defer func() { <-t.frames.readers }()
	for ctx.Err() == nil {
		began := time.Now()
		f, err := t.q.store.Read(ctx, seq)
		took := time.Since(began)
		if err == nil {
			_, err = f.Check()
			return f, took, err
		}
		if errors.Is(err, streamlog.ErrNotFound) {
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
		t.frames.add(r.frame)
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
	if err := t.lock(); err != nil {
		return nil, err
	}
	if len(t.frames.reads) >= maxWaiters {
		t.q.mu.Unlock()
		return nil, queue.ErrUnavailable.Withf("%d reads of the queue's stream are waiting, which is the limit", maxWaiters)
	}
	data, ok := t.payloadAt(ref)
	r := t.frames.reads[ref.Frame]
	t.q.mu.Unlock()
	if ok {
		return data, nil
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
