package durable

import (
	"context"
	"time"

	"github.com/sluice/sluice/queue/internal/record"
)

// A clock gives a queue's instants. It starts at the wall clock and from then
// on is monotonic, so a step of the wall clock neither floods nor stalls the
// queue. The wall clock only says how long the queue had no owner.
type clock struct {
	origin time.Time
	base   int64
	wall   func() time.Time
}

// resumeClock continues from the newest frame's header, which is zero for a new queue.
func resumeClock(ctx context.Context, newest record.Header, wall Clock) (clock, error) {
	if newest.Wall == 0 {
		return clock{origin: time.Now(), base: wall.Now().UnixNano(), wall: wall.Now}, nil
	}
	away, err := wall.Since(ctx, time.Unix(0, newest.Wall))
	return clock{origin: time.Now(), base: newest.Now + int64(max(0, away)), wall: wall.Now}, err
}

func (c *clock) now() int64 { return c.base + int64(time.Since(c.origin)) }

// timeOfDay returns a function that shows instants by the wall clock as it is
// set now. The offset is whole seconds, so that answers do not jitter.
func (c *clock) timeOfDay() func(int64) time.Time {
	offset := time.Duration(c.wall().UnixNano() - c.now()).Round(time.Second)
	return func(at int64) time.Time {
		if at == 0 {
			return time.Time{}
		}
		return time.Unix(0, at).Add(offset).UTC()
	}
}
