package durable

import (
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/queue"
)

// gather returns each series by its name and its labels other than the queue. A histogram gives its count.
func (r *rig) gather(registry *prometheus.Registry) map[string]float64 {
	r.t.Helper()
	families, err := registry.Gather()
	r.must(err)
	series := make(map[string]float64)
	for _, family := range families {
		for _, m := range family.GetMetric() {
			name := family.GetName()
			for _, label := range m.GetLabel() {
				if label.GetName() != "queue" {
					name += " " + label.GetValue()
				}
			}
			series[name] = m.GetCounter().GetValue() + m.GetGauge().GetValue() + float64(m.GetHistogram().GetSampleCount())
		}
	}
	return series
}

func TestMetrics(t *testing.T) {
	t.Parallel()
	cfg := paced("10/s")
	cfg.Capacity = 6
	simulate(t, cfg, func(t *testing.T, r *rig) {
		registry := prometheus.NewPedanticRegistry()
		r.opts.Metrics = registry
		r.restart()
		r.fill(5, queue.Submission{Cost: 2})
		r.submit(queue.Submission{IdempotencyKey: "once"})
		r.submit(queue.Submission{IdempotencyKey: "once"})
		refused(t, r.offer(body("")).Err, queue.ErrQueueFull, "")
		r.drain(2, queue.OutcomeDone)
		r.drain(1, queue.OutcomeFail)
		r.next(time.Second)
		time.Sleep(time.Minute)

		got := r.gather(registry)
		for name, want := range map[string]float64{
			"queue_ready": 1, "queue_rate": 10, "queue_jobs queued": 3, "queue_jobs dead": 1,
			"jobs_accepted_total": 6, "jobs_duplicate_total": 1, "jobs_refused_total queue_full": 1,
			"jobs_released_total": 4, "cost_released_total": 8, "job_wait_seconds": 4, "leases_lapsed_total": 1,
			"settlements_total done": 2, "settlements_total fail": 1, "jobs_ended_total done": 2, "jobs_ended_total dead": 1,
		} {
			equal(t, name, got["sluice_"+name], want)
		}

		earlier := r.q
		r.restart()
		earlier.Close()
		equal(t, "ready, after an earlier owner is closed again", r.gather(registry)["sluice_queue_ready"], 1)

		r.stream.set(faults{stallAppends: true})
		refused(t, r.offer(body("")).Err, queue.ErrUnavailable, "")
		got = r.gather(registry)
		_, counted := got["sluice_queue_jobs queued"]
		equal(t, "ready in an outage", got["sluice_queue_ready"], 0)
		equal(t, "jobs are counted in an outage", counted, false)
		r.q.Close()
		equal(t, "series of a closed queue", len(r.gather(registry)), 0)
	})
}
