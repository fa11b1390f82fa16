package durable

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

func (r *rig) reconfigure(cfg queue.Config) {
	r.t.Helper()
	r.must(r.q.Reconfigure(cfg))
	r.cfg = cfg
}

func TestANewConfigurationAppliesToTheWaitUnderWay(t *testing.T) {
	t.Parallel()
	for name, config := range map[string]func(string) queue.Config{"queue": paced, "key": pacedPerKey} {
		t.Run(name, func(t *testing.T) {
			eitherStop(t, config("1/10min"), func(t *testing.T, r *rig, stop func()) {
				r.fill(3, body(""))
				r.drain(1, queue.OutcomeDone)
				left := time.Now()
				time.AfterFunc(time.Second, func() { r.must(r.q.Reconfigure(config("1/5s"))) })
				r.drain(1, queue.OutcomeDone)
				about(t, "the wait at the faster rate", time.Since(left), 5*time.Second)

				left = time.Now()
				r.reconfigure(config("1/15s"))
				stop()
				r.open()
				r.drain(1, queue.OutcomeDone)
				about(t, "the wait at the slower rate", time.Since(left), 15*time.Second)
			})
		})
	}
}

func TestReconfiguringOverAndOverKeepsThePaceAndEveryJob(t *testing.T) {
	t.Parallel()
	simulate(t, roomy(100), func(t *testing.T, r *rig) {
		r.fill(500, body(""))
		go func() {
			for i := 1; wake.Sleep(t.Context(), 73*time.Millisecond); i++ {
				cfg := paced("100/s")
				cfg.Capacity, cfg.Lease = i, time.Duration(i)*time.Minute
				if err := r.q.Reconfigure(cfg); err != nil {
					t.Error(err)
				}
			}
		}()
		got := r.consume(5100*time.Millisecond, 4, 3, succeed)
		got.keepsPace(t, 100, 1)
		equal(t, "jobs that left", len(got), 500)
		for i, j := range got {
			equal(t, "job", j.Seq, uint64(i+1))
		}
		equal(t, "the last lease", got[499].LeaseFor > time.Hour, true)
	})
}

func TestKeysBecomeOrderedAndCeaseToBe(t *testing.T) {
	t.Parallel()
	simulate(t, pacedPerKey("100/s"), func(t *testing.T, r *rig) {
		r.fill(5, body(""))
		first, second := r.next(time.Second), r.next(time.Second)
		ordered := pacedPerKey("100/s")
		ordered.PerKey.Ordered = true
		r.reconfigure(ordered)
		r.settle(queue.OutcomeDone, first)
		r.none(time.Second)
		r.settle(queue.OutcomeDone, second)
		equal(t, "job", r.next(time.Second).Seq, 3)
		r.none(time.Second)
		r.reconfigure(pacedPerKey("100/s"))
		equal(t, "job", r.next(time.Second).Seq, 4)
		equal(t, "job", r.next(time.Second).Seq, 5)
	})
}

func TestAConfigurationThatIsRefusedChangesNothing(t *testing.T) {
	t.Parallel()
	simulate(t, paced("1/s"), func(t *testing.T, r *rig) {
		for saying, change := range map[string]func(*queue.Config){
			"capacity":        func(c *queue.Config) { c.Capacity = 0 },
			"max_payload":     func(c *queue.Config) { c.MaxBody = 32 * units.MiB },
			"Options.Budgets": func(c *queue.Config) { c.Budgets = []queue.Budget{{Limit: "a"}} },
			"twice":           func(c *queue.Config) { c.Budgets = []queue.Budget{{Limit: "a"}, {Limit: "a", PerKey: true}} },
		} {
			cfg := paced("9/s")
			if change(&cfg); !strings.Contains(fmt.Sprint(r.q.Reconfigure(cfg)), saying) {
				t.Errorf("got no error saying %q", saying)
			}
		}
		equal(t, "rate", r.q.Status().Rate, rate("1/s"))
	})
}

func TestAQueueThatIsStartingTakesTheNewConfiguration(t *testing.T) {
	t.Parallel()
	simulate(t, paced("1/s"), func(t *testing.T, r *rig) {
		r.q.Close()
		r.stream.set(faults{appendTakes: time.Second})
		r.begin()
		r.reconfigure(paced("9/s"))
		time.Sleep(2 * time.Second)
		equal(t, "rate", r.q.Status().Rate, rate("9/s"))
	})
}
