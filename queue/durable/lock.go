package durable

import (
	"fmt"
	"runtime/debug"

	"github.com/sluice/sluice/queue"
)

// Whatever runs a term's code under q.mu does so through this file. A caller such
// as net/http may recover a panic, and the lock must not then stay held, nor
// the scheduler go on from the middle of a command.

// withTerm runs f under the lock, on the term that is taking commands, and returns that term.
func (q *Queue) withTerm(f func(*term) error) (t *term, err error) {
	q.mu.Lock()
	t, refusal := q.term, q.down
	if t != nil {
		refusal = t.outage.err
	}
	if refusal != nil {
		q.mu.Unlock()
		return nil, refusal
	}
	defer t.unlock(&err)
	return t, f(t)
}

// command is withTerm for this term alone.
func (t *term) command(f func() error) error {
	_, err := t.q.withTerm(func(current *term) error {
		if current != t {
			return queue.ErrUnavailable.Withf("the queue had to read its stream again")
		}
		return f()
	})
	return err
}

// locked runs f under the lock, whether or not the term is taking commands.
func (t *term) locked(f func()) {
	t.q.mu.Lock()
	defer t.unlock(new(error))
	f()
}

// unlock must be deferred. After a panic it ends the term, with nothing more stored, and sets *err.
func (t *term) unlock(err *error) {
	defer t.q.mu.Unlock()
	fault := recover()
	if fault == nil {
		return
	}
	cause := fmt.Errorf("the queue met a fault in Sluice, and reads its stream again: %v", fault)
	*err = queue.ErrUnavailable.Withf("%v", cause)
	if !t.broken {
		t.broken, t.ended = true, true
		t.beginOutage(queue.ErrUnavailable.Withf("%v", cause))
		t.end(cause)
		t.q.logger.Error("the queue met a fault in Sluice; please report it", "fault", fault, "stack", string(debug.Stack()))
	}
}

// current returns the term that is being served, or nil.
func (q *Queue) current() *term {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.term
}
