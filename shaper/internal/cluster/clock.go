package cluster

import (
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/shaper/internal/cluster/roster"
)

// maxWriters bounds the nodes remembered for a queue that none of them could open.
const maxWriters = 8

// A clock tells a new owner how long ago the newest frame was written, without
// comparing two machines' clocks. It has two witnesses, and believes the shorter
// time: the writer's own clock, as its beats showed it, and that of NATS. If the
// writer was never heard, this machine's clock stands in for it.
type clock struct{ q *Queue }

func (c clock) Now() time.Time { return c.q.node.wall() }

func (c clock) Since(ctx context.Context, then time.Time) (time.Duration, error) {
	n := c.q.node
	info, err := streams.InfoFromLeader(ctx, n.js, wire.Stream(n.opts.Namespace, c.q.name), false)
	if err != nil {
		return 0, fmt.Errorf("asking NATS for the age of the newest frame: %w", err)
	}
	since := time.Duration(math.MaxInt64)
	if !info.TimeStamp.IsZero() {
		since = info.TimeStamp.Sub(info.State.LastTime)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(c.q.writers) == 0 {
		return min(since, n.wall().Sub(then)), nil
	}
	for _, m := range c.q.writers {
		if m == n.roster.Self {
			since = min(since, n.wall().Sub(then))
		} else {
			since = min(since, m.Clock(time.Now()).Sub(then))
		}
	}
	return since, nil
}

// noteWriters keeps track of the nodes that may have written the newest frame:
// the last that served the queue, and those that have opened it since. The
// node's lock is held.
func (q *Queue) noteWriters() {
	r := q.node.roster
	m := r.Holder(q.name)
	if m == nil && r.Self.Queues[q.name].Serving {
		m = r.Self
	}
	switch {
	case m == nil:
	case m.Queues[q.name].Serving:
		q.writers = append(q.writers[:0], m)
	case !slices.Contains(q.writers, m) && len(q.writers) < maxWriters:
		q.writers = append(q.writers, m)
	}
}

// writers are kept after they have gone, since their clocks go on.
type writers []*roster.Member
