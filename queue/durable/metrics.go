package durable

import (
	"errors"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/queue"
)

// metrics collects a queue's figures. No label takes a value that a user chooses, but for the queue's name.
type metrics struct {
	q *Queue
	// unregister acts once: a registry would take a second call for the queue that has the name by then.
	unregister func()

	refusals, budgetAsks *prometheus.CounterVec
	waits, appends       prometheus.Histogram

	jobs, up, paused, rate, costRate, bytes, logBytes         *prometheus.Desc
	accepted, duplicates, released, releasedCost, settled     *prometheus.Desc
	bottleneck, drain, capacity, parkCapacity, maxBytes       *prometheus.Desc
	lapsed, ended, forgotten, pulls, resultBytes, failingKeys *prometheus.Desc
}

func newMetrics(q *Queue, registry prometheus.Registerer) (*metrics, error) {
	labels := prometheus.Labels{"queue": q.name}
	desc := func(name, help string, by ...string) *prometheus.Desc {
		return prometheus.NewDesc("sluice_"+name, help, by, labels)
	}
	histogram := func(name, help string, buckets []float64) prometheus.Histogram {
		return prometheus.NewHistogram(prometheus.HistogramOpts{Name: "sluice_" + name, Help: help, ConstLabels: labels, Buckets: buckets})
	}
	m := &metrics{
		q: q, unregister: func() {},
		refusals: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sluice_jobs_refused_total", Help: "Submissions that the queue refused, by error code.", ConstLabels: labels,
		}, []string{"code"}),
		budgetAsks: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sluice_budget_asks_total", Help: "Times that a job's budgets were asked for, by verdict.", ConstLabels: labels,
		}, []string{"verdict"}),
		waits:   histogram("job_wait_seconds", "Time from a job coming due to its release.", prometheus.ExponentialBuckets(0.001, 4, 14)),
		appends: histogram("log_append_seconds", "Time taken to store a frame.", prometheus.ExponentialBuckets(0.00025, 2, 15)),

		jobs:         desc("queue_jobs", "Jobs held, by state.", "state"),
		up:           desc("queue_ready", "1 while the queue can accept a job, room permitting."),
		paused:       desc("queue_paused", "1 while the queue is paused."),
		rate:         desc("queue_rate", "The rate in force, in jobs a second; 0 if there is none."),
		costRate:     desc("queue_cost_rate", "The cost rate in force, in units a second; 0 if there is none."),
		bytes:        desc("queue_bytes", "Bytes held against max_bytes."),
		resultBytes:  desc("queue_result_bytes", "The part of the bytes held that is results of finished jobs, which give way to new jobs."),
		failingKeys:  desc("queue_failing_keys", "Keys with jobs whose last delivery failed."),
		maxBytes:     desc("queue_max_bytes", "The most bytes that the queue holds."),
		capacity:     desc("queue_capacity", "The most jobs in state queued."),
		parkCapacity: desc("queue_park_capacity", "The most parked and delayed jobs."),
		bottleneck:   desc("queue_bottleneck", "1 for what keeps waiting jobs from leaving.", "cause"),
		drain:        desc("queue_drain_seconds", "How long the rates take to let out the queued and parked jobs; 0 while paused."),
		logBytes:     desc("log_bytes", "The size of the queue's stream."),
		pulls:        desc("queue_waiting_pulls", "Pulls that are waiting for a job."),
		accepted:     desc("jobs_accepted_total", "Jobs accepted."),
		duplicates:   desc("jobs_duplicate_total", "Submissions that repeated an idempotency key."),
		released:     desc("jobs_released_total", "Jobs handed to a consumer, retries included."),
		releasedCost: desc("cost_released_total", "The cost of the jobs handed to a consumer."),
		settled:      desc("settlements_total", "Settlements, by outcome.", "outcome"),
		lapsed:       desc("leases_lapsed_total", "Leases that lapsed."),
		ended:        desc("jobs_ended_total", "Jobs that ended, by state.", "state"),
		forgotten:    desc("forgotten_early_total", "Finished jobs, idempotency keys and budget spends forgotten before their time, for lack of room.", "kind"),
	}
	if registry == nil {
		return m, nil
	}
	m.unregister = sync.OnceFunc(func() { registry.Unregister(m) })
	return m, registry.Register(m)
}

func (m *metrics) refused(err error) {
	if refusal, ok := errors.AsType[*queue.Error](err); ok {
		m.refusals.WithLabelValues(refusal.Code).Inc()
	}
}

func (m *metrics) Describe(out chan<- *prometheus.Desc) {
	m.refusals.Describe(out)
	m.budgetAsks.Describe(out)
	for _, desc := range []*prometheus.Desc{
		m.waits.Desc(), m.appends.Desc(), m.jobs, m.up, m.paused, m.rate, m.costRate, m.bytes, m.logBytes,
		m.accepted, m.duplicates, m.released, m.releasedCost, m.settled, m.lapsed, m.ended, m.forgotten, m.pulls,
		m.bottleneck, m.drain, m.capacity, m.parkCapacity, m.maxBytes, m.resultBytes, m.failingKeys,
	} {
		out <- desc
	}
}

func (m *metrics) Collect(out chan<- prometheus.Metric) {
	m.refusals.Collect(out)
	m.budgetAsks.Collect(out)
	m.waits.Collect(out)
	m.appends.Collect(out)
	m.collectStatus(out)

	m.q.mu.Lock()
	c, pulls, results, failing := m.q.counters, 0, int64(0), 0
	if t := m.q.term; t != nil {
		pulls, results, failing = t.pullers.Len(), t.sched.ResultBytes(), t.sched.FailingKeys()
	}
	m.q.mu.Unlock()
	out <- prometheus.MustNewConstMetric(m.pulls, prometheus.GaugeValue, float64(pulls))
	out <- prometheus.MustNewConstMetric(m.resultBytes, prometheus.GaugeValue, float64(results))
	out <- prometheus.MustNewConstMetric(m.failingKeys, prometheus.GaugeValue, float64(failing))
	count := func(desc *prometheus.Desc, n uint64, by ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(n), by...)
	}
	count(m.accepted, c.Accepted)
	count(m.duplicates, c.Duplicates)
	count(m.released, c.Released)
	out <- prometheus.MustNewConstMetric(m.releasedCost, prometheus.CounterValue, c.ReleasedCost)
	count(m.lapsed, c.Lapsed)
	count(m.forgotten, c.JobsForgottenEarly, "job")
	count(m.forgotten, c.IdempotencyForgottenEarly, "idempotency_key")
	count(m.forgotten, c.SpendsForgottenEarly, "budget_spend")
	for outcome := queue.OutcomeDone; outcome <= queue.OutcomeExtend; outcome++ {
		count(m.settled, c.Settled[outcome], outcome.String())
	}
	for state := queue.Done; state <= queue.Cancelled; state++ {
		count(m.ended, c.Ended[state], state.String())
	}
}

func (m *metrics) collectStatus(out chan<- prometheus.Metric) {
	gauge := func(desc *prometheus.Desc, value float64, by ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, by...)
	}
	flag := func(desc *prometheus.Desc, set bool) {
		if set {
			gauge(desc, 1)
		} else {
			gauge(desc, 0)
		}
	}
	status := m.q.Status()
	flag(m.up, status.Problem == "")
	gauge(m.bottleneck, 1, string(status.Bottleneck))
	if status.Bottleneck == queue.BottleneckUnavailable {
		return // no figure is better than a zero that is not true
	}
	flag(m.paused, status.Paused)
	gauge(m.rate, status.Rate.PerSecond())
	gauge(m.costRate, status.CostRate.PerSecond())
	gauge(m.bytes, float64(status.Bytes))
	gauge(m.maxBytes, float64(status.MaxBytes))
	gauge(m.capacity, float64(status.Capacity))
	gauge(m.parkCapacity, float64(status.ParkCapacity))
	gauge(m.drain, float64(status.DrainMS)/1000)
	gauge(m.logBytes, float64(status.LogBytes))
	gauge(m.jobs, float64(status.Counts.Queued), queue.Queued.String())
	gauge(m.jobs, float64(status.Counts.Parked), queue.Parked.String())
	gauge(m.jobs, float64(status.Counts.Scheduled), queue.Scheduled.String())
	gauge(m.jobs, float64(status.Counts.Active), queue.Active.String())
	gauge(m.jobs, float64(status.Counts.Dead), queue.Dead.String())
}
