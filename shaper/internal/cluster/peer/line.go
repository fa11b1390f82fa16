package peer

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/semaphore"

	"github.com/sluice/sluice/internal/units"
)

const (
	// probeEvery is how often a node with calls under way says so.
	probeEvery = time.Second
	// silentProbes is how many probes may pass in silence before the other side is given up.
	silentProbes = 5
	// maxSending bounds the bytes of large calls under way, far below what makes
	// a NATS server drop its receiver as a slow consumer.
	maxSending = 16 * units.MiB
	smallCall  = 4 * units.KiB
)

// The ways in which a call fails.
var (
	// ErrUnsent means that the other node has not been given the call.
	ErrUnsent = errors.New("it cannot be reached")
	// ErrLost means that the other node may or may not have acted on it.
	ErrLost = errors.New("it did not answer")
)

// A Line makes calls to other nodes and answers theirs. A call may take any
// time: it fails when a message of it is lost or the other side falls silent.
type Line struct {
	post    post
	handler Handler
	sending *semaphore.Weighted
	tasks   sync.WaitGroup

	mu       sync.Mutex
	count    uint64
	outgoing map[uint64]*outgoing
	incoming map[label]*incoming
	bytes    int // of incoming
	timer    *time.Timer
	probing  bool
	closed   bool
}

type outgoing struct {
	to     string
	sent   bool
	silent int // probes since the other node said that it has the call
	done   chan struct{}
	answer []byte
	err    error
}

// Open starts answering the calls to the node with the given id.
func Open(conn *nats.Conn, prefix, id string, handler Handler) (*Line, error) {
	l := &Line{
		handler: handler, sending: semaphore.NewWeighted(maxSending),
		count:    rand.Uint64N(1 << 62), // so that a number tells whose call it is
		outgoing: make(map[uint64]*outgoing), incoming: make(map[label]*incoming),
	}
	l.post = post{conn: conn, prefix: prefix + ".node.", id: id, deliver: l.deliver, bounce: l.bounced}
	return l, l.post.listen(l.post.prefix + id + ".>")
}

func (l *Line) send(to string, k kind, number uint64, data []byte) error {
	return l.post.send(l.post.prefix+to+".in", k, number, data)
}

// tell sends a message whose loss the probes make up for.
func (l *Line) tell(to string, k kind, number uint64, data []byte) { _ = l.send(to, k, number, data) }

// An Answer is what came of a call.
type Answer struct {
	Data []byte
	// Transit is the time that the call and its answer spent on the way.
	Transit time.Duration

	line   *Line
	from   string
	number uint64
	undo   bool
}

// Take says that the answer is being used. If the handler gave an undo, either
// this or [Answer.Refuse] must be called.
func (a *Answer) Take() {
	if a.undo {
		a.line.tell(a.from, kindTaken, a.number, nil)
	}
}

// Refuse has the other node undo the call.
func (a *Answer) Refuse() { a.line.tell(a.from, kindCancel, a.number, nil) }

// Call sends a request to a node and waits for its answer. If it fails, or ctx
// ends, the other node is told to stop and to undo what it can.
func (l *Line) Call(ctx context.Context, to string, request []byte) (*Answer, error) {
	if size := min(int64(len(request)), maxSending); size > smallCall {
		if err := l.sending.Acquire(ctx, size); err != nil {
			return nil, err
		}
		defer l.sending.Release(size)
	}
	call := &outgoing{to: to, done: make(chan struct{})}
	l.mu.Lock()
	if l.closed {
		l.mu.Unlock()
		return nil, ErrUnsent
	}
	l.count++
	number := l.count
	l.outgoing[number] = call
	l.startProbing()
	l.mu.Unlock()

	began := time.Now()
	err := l.send(to, kindCall, number, request)
	l.mu.Lock()
	if call.sent = true; errors.Is(err, nats.ErrReconnectBufExceeded) {
		l.finish(number, nil, ErrUnsent)
	} else if err != nil {
		l.finish(number, nil, ErrLost) // a write that failed may have been made
	}
	l.mu.Unlock()
	select {
	case <-call.done:
	case <-ctx.Done():
		l.mu.Lock()
		l.finish(number, nil, ctx.Err())
		l.mu.Unlock()
	}
	if call.err != nil {
		l.tell(to, kindCancel, number, nil)
		return nil, call.err
	}
	took := time.Duration(binary.BigEndian.Uint64(call.answer[1:]))
	return &Answer{
		Data: call.answer[answerHeader:], Transit: time.Since(began) - took,
		line: l, from: to, number: number, undo: call.answer[0] == 1,
	}, nil
}

// finish ends a call, unless it has ended. l.mu is held.
func (l *Line) finish(number uint64, answer []byte, err error) {
	if call := l.outgoing[number]; call != nil {
		delete(l.outgoing, number)
		call.answer, call.err = answer, err
		close(call.done)
	}
}

// GiveUp fails the calls to a node.
func (l *Line) GiveUp(id string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for number, call := range l.outgoing {
		if call.to == id {
			l.finish(number, nil, ErrLost)
		}
	}
}

func (l *Line) deliver(m label, data []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	call := label{m.from, kindCall, m.number}
	switch m.kind {
	case kindCall:
		l.begin(m, data)
	case kindAnswer:
		if len(data) >= answerHeader {
			l.finish(m.number, data, nil)
		}
	case kindCancel:
		l.abandon(call)
	case kindTaken:
		l.forget(call)
	case kindWaiting:
		l.probed(m.from, m.number, numbersOf(data))
	case kindLost:
		for number := range numbersOf(data) {
			l.finish(number, nil, ErrLost)
		}
		for _, call := range l.outgoing {
			if call.to == m.from {
				call.silent = 0
			}
		}
	}
}

func (l *Line) bounced(k kind, number uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch k {
	case kindCall:
		l.finish(number, nil, ErrUnsent)
	case kindAnswer:
		for m, call := range l.incoming {
			if m.number == number && call.undo != nil {
				l.abandon(m)
			}
		}
	}
}

// Close fails the calls under way, and waits for the handlers.
func (l *Line) Close() {
	l.post.close()
	l.mu.Lock()
	l.closed = true
	if l.timer != nil {
		l.timer.Stop()
	}
	for number := range l.outgoing {
		l.finish(number, nil, ErrLost)
	}
	for _, call := range l.incoming {
		call.cancel()
	}
	l.mu.Unlock()
	l.tasks.Wait()
}
