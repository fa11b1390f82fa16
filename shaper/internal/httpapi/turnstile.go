package httpapi

import (
	"context"
	"runtime"
	"time"
)

const (
	// A nap that takes napLate more than the shortest so far shows more work than processors.
	// It is not held against napTime, since some systems' timers are always late.
	napTime, napLate = time.Millisecond, 500 * time.Microsecond
	// A pause as long as lull between two refusals does what a nap would.
	lull = 10 * time.Millisecond

	// A group is counted in requests, and jobsPerRequest jobs of a batch count as one more.
	firstGroup, largestGroup = 8, 256
	jobsPerRequest           = 50

	longestHold = 500 * time.Millisecond
)

// A turnstile keeps a flood of refused submissions from taking all the processor
// time. Go serves connections in the order in which they became ready, so a
// pull would wait behind the whole flood, and the queue fall short of its pace.
//
// A caller sends its next request when it has the answer to its last. So
// refusals are let through in groups, with a nap between two. A late nap halves
// the group, and any other adds one to it.
type turnstile struct {
	nap  func() time.Duration // returns how long it took
	turn chan struct{}        // guards the rest, and serves its waiters in order

	group, passed int
	last          time.Time
	shortest      time.Duration
}

func newTurnstile() *turnstile {
	return &turnstile{nap: nap, turn: make(chan struct{}, 1), group: firstGroup, shortest: longestHold}
}

func nap() time.Duration {
	began := time.Now()
	runtime.Gosched() // a goroutine that a timer wakes goes ahead of those that wait to run
	time.Sleep(napTime)
	return time.Since(began)
}

// pass returns when the refusal of some jobs may be sent, after longestHold and a nap at most.
func (t *turnstile) pass(ctx context.Context, jobs int) {
	select {
	case t.turn <- struct{}{}:
	case <-time.After(longestHold):
		return
	case <-ctx.Done():
		return
	}
	if time.Since(t.last) >= lull {
		t.passed = 0
	}
	if t.passed >= t.group {
		t.nextGroup()
	}
	t.passed += 1 + jobs/jobsPerRequest
	t.last = time.Now()
	<-t.turn
}

func (t *turnstile) nextGroup() {
	took := t.nap()
	t.passed, t.shortest = 0, min(t.shortest, took)
	if took > t.shortest+napLate {
		t.group = max(1, t.group/2)
	} else {
		t.group = min(t.group+1, largestGroup)
	}
}
