package redisstore

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sluice/sluice/algorithms"
)

const (
	// maxTrips lets one batch gather and travel while Redis works on another.
	maxTrips = 2
	// maxWaiting is the batches that may wait for a trip.
	maxWaiting = 64
)

var errBacklog = fmt.Errorf("%w: %d checks are already waiting for Redis", algorithms.ErrUnavailable, maxWaiting*maxBatch)

// A lane is the way to one server. A request that finds a trip free is sent at
// once, on its caller's goroutine. Others gather until a trip ends. In a crowd,
// a trip first lets the goroutines that are ready to run add their requests,
// since a round trip costs as much as many of those.
type lane struct {
	store   *Store
	server  *redis.Client
	breaker breaker
	// bulk is held by a caller with more than maxBatch steps. With one at a time,
	// such callers cannot keep the others waiting until they time out.
	bulk chan struct{}

	mu      sync.Mutex
	trips   int      // under way
	waiting []*batch // oldest first; empty if trips is 0
	crowded bool     // the last batch that waited had several callers
}

func (s *Store) newLane(server *redis.Client) *lane {
	l := &lane{store: s, server: server, bulk: make(chan struct{}, 1)}
	l.breaker.store, l.breaker.probe = s, l.probe
	return l
}

// do runs the parts in order and in one round trip. It sets the error of each, or
// the outcomes of its steps.
func (l *lane) do(ctx context.Context, parts ...*part) {
	steps := 0
	for _, p := range parts {
		steps += len(p.steps)
	}
	var err error
	if steps > maxBatch {
		err = l.travelInBulk(ctx, parts)
	} else {
		err = l.travel(ctx, parts)
	}
	for _, p := range parts {
		p.err = err
		if err == nil {
			p.err = p.script.report(p.offset, p.steps)
		}
	}
}

func (l *lane) travelInBulk(ctx context.Context, parts []*part) error {
	select {
	case l.bulk <- struct{}{}:
		defer func() { <-l.bulk }()
		return l.travel(ctx, parts)
	case <-ctx.Done():
		return unavailable(ctx.Err())
	}
}

// travel returns nil once the scripts of the parts have ended. It needs no timer:
// the trips ahead of a batch end by their deadlines, which are earlier than its own.
func (l *lane) travel(ctx context.Context, parts []*part) error {
	if err := l.breaker.refusal(); err != nil {
		return err
	}
	l.mu.Lock()
	var b *batch
	leads := l.trips < maxTrips && !l.crowded && len(l.waiting) == 0
	switch last := len(l.waiting) - 1; {
	case leads:
		b = l.newBatch()
		l.trips++
	case last >= 0 && l.waiting[last].steps < maxBatch:
		b = l.waiting[last]
	case len(l.waiting) < maxWaiting:
		b = l.newBatch()
		if l.waiting = append(l.waiting, b); l.trips < maxTrips {
			l.trips++
			go l.gather()
		}
	default:
		l.mu.Unlock()
		return errBacklog
	}
	for _, p := range parts {
		b.add(p)
	}
	b.callers++
	l.mu.Unlock()

	if leads {
		if deadline, ok := ctx.Deadline(); ok && deadline.Before(b.deadline) {
			go l.drain(b) // a caller in a hurry must be free to leave, and is no fault of Redis
		} else {
			l.run(b)
			if next := l.next(); next != nil {
				go l.drain(next)
			}
			return nil
		}
	}
	select {
	case <-b.done:
		return nil
	case <-ctx.Done():
		return unavailable(ctx.Err())
	}
}

func (l *lane) newBatch() *batch {
	return &batch{deadline: time.Now().Add(l.store.opts.Timeout), latest: map[string]*script{}, done: make(chan struct{})}
}

// next ends a trip, unless it returns a batch for the same trip to take.
func (l *lane) next() *batch {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.waiting) == 0 {
		l.trips--
		return nil
	}
	b := l.waiting[0]
	l.waiting, l.crowded = slices.Delete(l.waiting, 0, 1), b.callers > 1
	return b
}

// gather is a trip that waits for no time, only for its turn on a processor.
func (l *lane) gather() {
	runtime.Gosched()
	l.drain(l.next())
}

func (l *lane) drain(b *batch) {
	for ; b != nil; b = l.next() {
		l.run(b)
	}
}

func (l *lane) run(b *batch) {
	defer close(b.done)
	scripts := b.scripts
	if cause := l.breaker.cause.Load(); cause != nil {
		for _, sc := range scripts {
			sc.err = *cause
		}
		return
	}
	ctx, cancel := context.WithDeadline(context.Background(), b.deadline)
	defer cancel()
	l.store.send(ctx, l.server, scripts)

	if slices.ContainsFunc(scripts, func(sc *script) bool { return isCrossSlot(sc.err) }) {
		l.store.sharded.Store(true) // the callers send their requests again, divided by slot
	}

	// A full Redis still serves the requests that write nothing, and a slot on
	// the move says nothing of the others.
	fault := scripts[0].err
	if slices.ContainsFunc(scripts, func(sc *script) bool {
		return sc.err == nil || isFull(sc.err) || redis.IsTryAgainError(sc.err) || isCrossSlot(sc.err)
	}) {
		fault = nil
	}
	l.breaker.record(fault)
	if fault != nil {
		l.store.reloadSlots()
	}
}

// probe runs the script on no request, which a server that only answers PING would not.
// A proxy needs a key to route it by, and counts as up if any of its shards is.
func (l *lane) probe(ctx context.Context) error {
	l.store.reloadSlots()
	scripts := []*script{{}}
	if l.store.cluster == nil {
		scripts = make([]*script, probeTags)
		for i := range scripts {
			scripts[i] = &script{keys: []string{l.store.probeKey('b', strconv.Itoa(i))}}
		}
	}
	l.store.send(ctx, l.server, scripts)
	if slices.ContainsFunc(scripts, func(sc *script) bool { return sc.err == nil }) {
		return nil
	}
	return scripts[0].err
}

func (sc *script) report(offset int, steps []step) error {
	if sc.err != nil {
		return unavailable(sc.err)
	}
	for i, s := range steps {
		outcome, readable := parseOutcome(sc.answer[offset+i*outcomeSize:])
		if !readable {
			return errUnreadable
		}
		if s.outcome != nil {
			*s.outcome = outcome
		}
	}
	return nil
}
