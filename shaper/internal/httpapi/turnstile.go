package httpapi

import (
	"context"
	"runtime"
	"time"
)

const (
	napTime = time.Millisecond
	// Waiting longer than crowded for a processor shows more work than processors. The
	// length of a nap would not show it: Go's timers are latest in a process that is idle.
	crowded = 200 * time.Microsecond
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
// refusals are let through in groups, with a nap between two. If work is still
// waiting to run after the nap, the group is halved, and otherwise it grows by one.
type turnstile struct {
	nap   func()
	yield func()        // returns when the goroutines that wait to run have had their turn
	turn  chan struct{} // guards the rest, and serves its waiters in order

	group, passed int
	last          time.Time
}

func newTurnstile() *turnstile {
	return &turnstile{nap: func() { time.Sleep(napTime) }, yield: runtime.Gosched, turn: make(chan struct{}, 1), group: firstGroup}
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
	defer func() { <-t.turn }()
	if time.Since(t.last) >= lull {
		t.passed = 0
	}
	if t.passed >= t.group {
		t.nextGroup()
	}
	t.passed += 1 + jobs/jobsPerRequest
	t.last = time.Now()
}

func (t *turnstile) nextGroup() {
	t.passed = 0
	t.nap()
	woke := time.Now()
	t.yield() // a goroutine that a timer wakes goes ahead of those that wait to run
	if time.Since(woke) > crowded {
		t.group = max(1, t.group/2)
	} else {
		t.group = min(t.group+1, largestGroup)
	}
}
