//go:build linux

package chaos

import (
	"fmt"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/chaos/history"
)

// A shape is a queue and the load on it. Each door has one producer and one consumer of it.
type shape struct {
	name                    string
	pace, keyPace, costPace history.Pace
	capacity, keys          int
	parks                   bool // some jobs are deferrable or delayed
	pushed                  bool // to the rig's receiver
	bulky                   bool // its jobs are large, and come only while a fault asks for them
	extra                   string

	batch, pull  int           // jobs in one request; a queue that is neither pulled nor pushed is emptied by cancelling
	every, think time.Duration // the mean pause of a producer, and of a consumer
}

func (s *shape) cancelled() bool { return s.pull == 0 && !s.pushed }

const leaseTime = 5 * time.Second

// Producers offer more than each queue lets out, so that its pace and its capacity are always in play.
var clusterShapes = []shape{
	// Most of the jobs, with parking and cleaning.
	{
		name: "bulk", pace: history.Pace{Rate: 800, Burst: 80}, capacity: 800, keys: 50, parks: true, extra: "park_capacity: 400",
		batch: 100, every: 350 * time.Millisecond, pull: 100, think: 200 * time.Millisecond,
	},
	// No burst, so that two jobs too close together show. Its budget makes it depend on Redis.
	{
		name: "even", pace: history.Pace{Rate: 10, Burst: 1}, capacity: 20, keys: 3, extra: "budgets: [{limit: budget}]",
		batch: 4, every: time.Second, pull: 5, think: 150 * time.Millisecond,
	},
	// Debts that take longer to drain than any outage lasts: an owner that forgot one would let out a flood.
	{
		name: "deep", pace: history.Pace{Rate: 10, Burst: 150}, capacity: 40, keys: 3,
		batch: 20, every: time.Second, pull: 50, think: 700 * time.Millisecond,
	},
	// The same for keys, in a queue of its own so that neither pace covers for the other.
	{
		name: "keyed", keyPace: history.Pace{Rate: 4, Burst: 60}, capacity: 30, keys: 2,
		batch: 20, every: time.Second, pull: 50, think: 700 * time.Millisecond,
	},
	{
		name: "costly", costPace: history.Pace{Rate: 50, Burst: 9}, capacity: 20, keys: 3,
		batch: 4, every: time.Second, pull: 5, think: 300 * time.Millisecond,
	},
	// Never pulled and always full, so that one job too many shows.
	{name: "tank", pace: history.Pace{Rate: 1, Burst: 1}, capacity: 20, keys: 3, batch: 3, every: 400 * time.Millisecond},
	// Nearly half of its keys fail or hang at any time.
	{
		name: "hooks", pace: hookPace, capacity: 20 * hookKeys, keys: hookKeys, pushed: true,
		extra: fmt.Sprintf("per_key: {capacity: 15}, max_in_flight: %d", hookPlaces), batch: 40, every: 500 * time.Millisecond,
	},
	bulky("hoard"),
}

// loneShapes are the queues of the node on its embedded NATS server.
var loneShapes = []shape{
	{
		name: "local", pace: history.Pace{Rate: 100, Burst: 10}, capacity: 200, keys: 5,
		batch: 20, every: 300 * time.Millisecond, pull: 20, think: 100 * time.Millisecond,
	},
	{
		name: "beside", pace: history.Pace{Rate: 10, Burst: 5}, capacity: 20, keys: 3,
		batch: 8, every: time.Second, pull: 5, think: 300 * time.Millisecond,
	},
	bulky("spill"),
}

func bulky(name string) shape {
	return shape{
		name: name, pace: history.Pace{Rate: 400, Burst: 20}, capacity: 10_000, keys: 3, bulky: true,
		batch: 5, every: 100 * time.Millisecond, pull: 8, think: 50 * time.Millisecond,
	}
}

// limit is checked through every node.
var limit = history.Pace{Rate: 5, Burst: 20}

// configuration returns the text of a file that ends with the queues.
func (r *rig) configuration(shapes []shape) string {
	var b strings.Builder
	fmt.Fprintf(&b, "limits:\n  budget: {algorithm: token_bucket, rate: 100/s}\n")
	fmt.Fprintf(&b, "  api: {algorithm: token_bucket, rate: %v/s, burst: %v}\nqueues:\n", limit.Rate, limit.Burst)
	for _, s := range shapes {
		fields := []string{
			fmt.Sprint("capacity: ", s.capacity), fmt.Sprint("lease: ", leaseTime), "retry: {attempts: 10, backoff: 100ms, max_backoff: 1s}",
			"keep: {finished_count: 20000, idempotency_count: 100000}",
		}
		add := func(wanted bool, field string) {
			if wanted {
				fields = append(fields, field)
			}
		}
		add(s.pace.Rate > 0, fmt.Sprintf("rate: %v/s, burst: %v", s.pace.Rate, s.pace.Burst))
		add(s.costPace.Rate > 0, fmt.Sprintf("cost_rate: %v/s", s.costPace.Rate))
		add(s.keyPace.Rate > 0, fmt.Sprintf("per_key: {rate: %v/s, burst: %v}", s.keyPace.Rate, s.keyPace.Burst))
		add(s.pushed, fmt.Sprintf("deliver: {http: {url: %q, timeout: %v}}", r.receiver.url, hookTimeout))
		add(s.extra != "", s.extra)
		fmt.Fprintf(&b, "  %s: {%s}\n", s.name, strings.Join(fields, ", "))
	}
	return b.String()
}
