package peer

import (
	"context"
	"encoding/binary"
	"time"

	"github.com/sluice/sluice/internal/units"
)

// MaxServing is the bound that [Handler.Busy] is about.
const MaxServing = 256 * units.MiB

const (
	// An answer begins with 1 if it can be undone, and the nanoseconds that its handler took.
	answerHeader = 9
	// maxServing bounds the calls that a node is working on, each counted with callOverhead.
	maxServing   = MaxServing
	callOverhead = 2 * units.KiB
)

// A Handler answers calls.
type Handler interface {
	// Handle runs on a goroutine of its own. ctx ends when the caller leaves. undo
	// may be nil; it is called if the answer turns out not to have been used.
	Handle(ctx context.Context, request []byte) (answer []byte, undo func())
	// Busy returns the answer to a call for which there is no room.
	Busy() []byte
}

// An incoming call is kept until it is answered or, if it can be undone, until
// the caller has said what became of the answer.
type incoming struct {
	cancel    context.CancelFunc
	size      int
	silent    int // probes since its caller last waited for it
	abandoned bool
	undo      func() // set once the answer is being sent
	answered  bool
}

// begin starts on a call. l.mu is held, here and in the methods that change a call.
func (l *Line) begin(m label, request []byte) {
	size := len(request) + callOverhead
	if l.closed || l.incoming[m] != nil {
		return
	}
	if l.bytes+size > maxServing {
		l.tasks.Go(func() { l.answer(m, l.handler.Busy(), false, 0) })
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	call, began := &incoming{cancel: cancel, size: size}, time.Now()
	l.incoming[m], l.bytes = call, l.bytes+size
	l.startProbing()
	l.tasks.Go(func() {
		defer cancel()
		answer, undo := l.handler.Handle(ctx, request)
		took := time.Since(began)
		l.mu.Lock()
		abandoned := call.abandoned
		if call.undo = undo; abandoned {
			l.forget(m)
		}
		l.mu.Unlock()
		if abandoned {
			if undo != nil {
				undo()
			}
			return
		}
		l.answer(m, answer, undo != nil, took)
		l.mu.Lock()
		defer l.mu.Unlock()
		if call.answered = true; undo == nil {
			l.forget(m)
		}
	})
}

func (l *Line) answer(m label, answer []byte, undoable bool, took time.Duration) {
	data := make([]byte, answerHeader, answerHeader+len(answer))
	if undoable {
		data[0] = 1
	}
	binary.BigEndian.PutUint64(data[1:], uint64(took))
	l.tell(m.from, kindAnswer, m.number, append(data, answer...))
}

// abandon ends a call whose answer nobody will use.
func (l *Line) abandon(m label) {
	call := l.incoming[m]
	if call == nil {
		return
	}
	call.abandoned = true
	call.cancel()
	if call.undo != nil && !l.closed {
		l.forget(m)
		l.tasks.Go(call.undo)
	}
}

func (l *Line) forget(m label) {
	if call := l.incoming[m]; call != nil {
		l.bytes -= call.size
		delete(l.incoming, m)
	}
}
