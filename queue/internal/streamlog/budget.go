package streamlog

import (
	"context"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"golang.org/x/sync/semaphore"

	"github.com/sluice/sluice/internal/units"
)

const (
	// maxReading bounds the bytes that a store has asked for and not yet received.
	// A server drops a connection for which it holds more than its max_pending, and
	// counts bytes a little beyond their arrival. A larger frame is read with nothing beside it.
	maxReading = 4 * units.MiB
	// From a server that is nearer than nearRTT, a quarter of that is as fast.
	nearRTT    = 5 * time.Millisecond
	nearFactor = 4
	// readOverhead is counted for each request, which bounds their number too.
	readOverhead = 4 * units.KiB
	// silentAfter is how long a request may hold its bytes while the connection is idle.
	silentAfter = 100 * time.Millisecond
	// After a connection was lost under heavy reading, the bound is halved for
	// cautionFor. That repeats, until it is divided by mostCaution.
	cautionFor  = 10 * time.Minute
	mostCaution = 16
)

// A readBudget bounds the bytes on their way from the server, in order of asking.
type readBudget struct {
	nc    *nats.Conn
	bytes *semaphore.Weighted

	mu           sync.Mutex
	held         int64
	far          bool
	caution      int64
	cautionUntil time.Time
	reconnects   uint64 // as of the last rise of caution
}

func newReadBudget(nc *nats.Conn) *readBudget {
	return &readBudget{nc: nc, bytes: semaphore.NewWeighted(maxReading), caution: 1}
}

// measureDistance finds whether the server is far, by the quickest of a few pings.
func (b *readBudget) measureDistance() {
	for range 3 {
		if rtt, err := b.nc.RTT(); err != nil || rtt < nearRTT {
			return
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.far = true
}

// bound returns how many bytes may be on their way now.
func (b *readBudget) bound() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.caution > 1 && time.Now().After(b.cautionUntil) {
		b.caution = 1
	}
	if b.far {
		return maxReading / int(b.caution)
	}
	return maxReading / nearFactor / int(b.caution)
}

// acquire waits for room. Call release once the answer has arrived or is given up.
//
// A stream without a leader never answers, and must not hold up the others. So
// the bytes are also released once silentAfter has passed and a ping has come
// back, which shows that they are not waiting on the connection.
func (b *readBudget) acquire(ctx context.Context, size int) (release func(), err error) {
	weight := min(maxReading, int64(size+readOverhead)*int64(maxReading/b.bound()))
	if err := b.bytes.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	b.mu.Lock()
	b.held += weight
	heavy := b.held >= maxReading/2
	b.mu.Unlock()

	giveBack := sync.OnceFunc(func() {
		b.mu.Lock()
		b.held -= weight
		b.mu.Unlock()
		b.bytes.Release(weight)
	})
	reconnects := b.nc.Stats().Reconnects
	silence := time.AfterFunc(silentAfter, func() {
		_ = b.nc.FlushTimeout(requestTimeout) // if it fails, the answer is lost as well
		giveBack()
	})
	return func() {
		silence.Stop()
		giveBack()
		if heavy && (!b.nc.IsConnected() || b.nc.Stats().Reconnects != reconnects) {
			b.raiseCaution(reconnects + 1)
		}
	}, nil
}

// raiseCaution acts once for each lost connection. A client cannot read the
// server's max_pending, and is not told reliably that it was dropped for that.
func (b *readBudget) raiseCaution(reconnects uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if reconnects > b.reconnects {
		b.reconnects, b.caution, b.cautionUntil = reconnects, min(2*b.caution, mostCaution), time.Now().Add(cautionFor)
	}
}

const (
	// A replay runs in turns, each of which reads up to turnBytes.
	turnBytes = 4 * units.MiB
	// stalledAfter is how long a replay may keep its place without receiving anything.
	stalledAfter = 500 * time.Millisecond
)

// replayLanes bound the replays that run at once. A small log is read in its
// first turn, and so waits neither for large logs nor for those that keep failing.
type replayLanes struct {
	first lane // the first turn of a replay
	later lane // its other turns
	retry lane // the first turn of a replay that follows a failed one
	marks lane // the fetching of its mark
}

func newReplayLanes() replayLanes {
	return replayLanes{first: make(lane, 16), later: make(lane, 4), retry: make(lane, 16), marks: make(lane, 64)}
}

// A lane holds a token for each replay that has its turn.
type lane chan struct{}

// A turn is a place in a lane.
type turn struct {
	stalled *time.Timer // gives the place to the next in line
	leave   func()
}

func (l lane) enter(ctx context.Context) (*turn, error) {
	select {
	case l <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	leave := sync.OnceFunc(func() { <-l })
	return &turn{stalled: time.AfterFunc(stalledAfter, leave), leave: leave}, nil
}

func (t *turn) progress() { t.stalled.Reset(stalledAfter) }

func (t *turn) end() {
	t.stalled.Stop()
	t.leave()
}

// A server keeps a buffer of 256 KiB for ten seconds after it has written to a
// stream, and a log that is opened is written to. A server inside the process
// would hold a gigabyte for 4,000 logs. So beyond openBurst, they open at a pace.
const (
	openBurst = 1000
	openEvery = time.Second / 120
)

// An openPace is a token bucket for the opening of logs.
type openPace struct {
	mu     sync.Mutex
	fullAt time.Time // when the bucket has all its tokens again
}

// book takes a token, and returns how long after now it may be used.
func (p *openPace) book(now time.Time) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.fullAt = now.Add(max(0, p.fullAt.Sub(now)) + openEvery)
	return max(0, p.fullAt.Sub(now)-openBurst*openEvery)
}
