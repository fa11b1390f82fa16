package durable

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

func TestTotalsCountSinceTheQueueWasOpened(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		before := r.q.Status().Totals
		r.fill(6, queue.Submission{Cost: 2})
		refused(t, r.offer(queue.Submission{Cost: -1}).Err, queue.ErrInvalid, "cost")
		r.drain(3, queue.OutcomeDone)
		r.drain(1, queue.OutcomeFail)
		_, err := r.q.Purge(t.Context(), queue.Scope{State: queue.Queued})
		r.must(err)
		equal(t, "totals", r.q.Status().Totals, queue.Totals{
			Since: before.Since, At: time.Now().UTC(), Accepted: 6, Refused: 1, Released: 4, ReleasedCost: 8, Done: 3, Dead: 1, Cancelled: 2,
		})
		r.restart()
		after := r.q.Status().Totals
		equal(t, "a fresh start", after.Since.After(before.Since) && after.Accepted == 0, true)
	})
}

func TestTheTimeToDrainFollowsTheSlowestRate(t *testing.T) {
	t.Parallel()
	simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
		is := func(ms int64) {
			t.Helper()
			equal(t, "drain", r.q.Status().DrainMS, ms)
		}
		is(0)
		r.fill(90, queue.Submission{Key: "many"})
		r.fill(10, queue.Submission{Key: "few", Cost: 21})
		r.fill(7, queue.Submission{Key: "few", Delay: time.Hour})
		is(10_000)
		r.must(r.q.Override(t.Context(), queue.Target{}, queue.Override{CostRate: rate("20/s")}, false))
		is(15_000)
		r.must(r.q.Override(t.Context(), queue.Target{Key: new("few")}, queue.Override{Rate: rate("1/min")}, false))
		is(600_000)
		r.restart()
		is(600_000)
		_, err := r.q.Purge(t.Context(), queue.Scope{Key: new("few")})
		r.must(err)
		is(9_000)
		r.setPaused(true)
		is(0)
	})
}

func TestTheHeaviestKeysAreThoseOfAFullListing(t *testing.T) {
	t.Parallel()
	simulate(t, paced("1000/s"), func(t *testing.T, r *rig) {
		random := rand.New(rand.NewPCG(1, 2))
		sizes := func(page Page) (sizes []int) {
			keys, _, err := r.q.Keys(t.Context(), page)
			r.must(err)
			for _, k := range keys {
				sizes = append(sizes, -k.Counts.Queued-k.Counts.Scheduled)
			}
			return sizes
		}
		for round := range 12 {
			for range 10 {
				r.fill(2+random.IntN(20), queue.Submission{Key: fmt.Sprint(random.IntN(60))})
			}
			r.fill(3, queue.Submission{Key: fmt.Sprint(random.IntN(60)), Delay: time.Hour})
			r.drain(20, queue.OutcomeDone)
			_, err := r.q.Purge(t.Context(), queue.Scope{Key: new(fmt.Sprint(random.IntN(60)))})
			r.must(err)
			if round == 8 {
				r.restart()
			}
			all := slices.Sorted(slices.Values(sizes(Page{})))
			equal(t, "keys", r.q.Status().Keys, len(all))
			equal(t, "the heaviest", fmt.Sprint(sizes(Page{Heaviest: true, Limit: 15})), fmt.Sprint(all[:min(15, len(all))]))
		}
	})
}
