package durable

import (
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

func (c *cache) used() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.bytes
}

func TestQueuesShareOneCacheAndStillDrain(t *testing.T) {
	t.Parallel()
	const limit = 4 * units.MiB
	simulate(t, roomy(10_000), func(t *testing.T, first *rig) {
		shared := &Storage{cache: newCache(limit)}
		var rigs []*rig
		for range 6 {
			r := &rig{driver: driver{t: t}, cfg: first.cfg, opts: first.opts, stream: newMemStream()}
			r.opts.Storage = shared
			r.open()
			r.fill(30, body(strings.Repeat("x", 100*units.KiB)))
			rigs = append(rigs, r)
		}
		if used := shared.cache.used(); used > limit || used < limit/2 {
			t.Fatalf("the cache holds %d bytes", used)
		}
		for _, r := range rigs {
			for i, j := range r.drain(30, queue.OutcomeDone) {
				equal(t, "the job", j.Seq, uint64(i+1))
				equal(t, "its body", strings.Count(string(j.Body), "x"), 100*units.KiB)
			}
			r.q.Close()
		}
		equal(t, "what closed queues leave in the cache", shared.cache.used(), 0)
	})
}

func TestAFrameThatCannotBeLoadedForAWhileIsNotMissing(t *testing.T) {
	t.Parallel()
	for _, lasts := range []time.Duration{time.Second, time.Hour} {
		simulate(t, paced("10/s"), func(t *testing.T, r *rig) {
			job := r.submit(body("precious"))
			r.restart()
			r.stream.set(faults{failLoads: true})
			time.AfterFunc(lasts, func() { r.stream.set(faults{}) })
			if lasts > patience {
				_, err := r.q.Pull(t.Context(), Pull{Max: 1, Wait: time.Minute})
				refused(t, err, queue.ErrUnavailable, "cannot read it")
				time.Sleep(time.Minute)
				refused(t, r.offer(body("")).Err, queue.ErrUnavailable, "cannot read it")
				time.Sleep(lasts)
			}
			equal(t, "the job", r.next(time.Minute).ID, job.ID)
		})
	}
}
