package outflow

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/queue"
)

// Metrics count what the runners of one process do. A nil *Metrics counts nothing.
type Metrics struct {
	deliveries             *prometheus.CounterVec
	seconds                *prometheus.HistogramVec
	messages               *prometheus.CounterVec
	blocked                *prometheus.GaugeVec
	heldKeys, heldMessages *prometheus.GaugeVec
}

// NewMetrics registers the metrics, and panics if r has them already.
func NewMetrics(r prometheus.Registerer) *Metrics {
	m := &Metrics{
		deliveries: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sluice_deliveries_total", Help: "Tries to push or relay a job, by outcome.",
		}, []string{"queue", "outcome"}),
		seconds: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "sluice_delivery_seconds", Help: "Time taken by a try to push or relay a job.",
			Buckets: prometheus.ExponentialBuckets(0.001, 4, 9),
		}, []string{"queue"}),
		messages: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sluice_source_messages_total", Help: "Messages taken from a source stream, by what became of them.",
		}, []string{"queue", "result"}),
		blocked: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "sluice_jetstream_blocked", Help: "1 while a relay or a source cannot use its stream.",
		}, []string{"queue", "role"}),
		heldKeys: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "sluice_source_held_keys", Help: "Keys whose messages a source leaves in its stream for lack of room.",
		}, []string{"queue"}),
		heldMessages: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "sluice_source_held_messages", Help: "The messages of those keys that the source has come to.",
		}, []string{"queue"}),
	}
	r.MustRegister(m.deliveries, m.seconds, m.messages, m.blocked, m.heldKeys, m.heldMessages)
	return m
}

// Forget drops the series of a queue that is gone.
func (m *Metrics) Forget(queueName string) {
	if m == nil {
		return
	}
	for _, vec := range []*prometheus.MetricVec{
		m.deliveries.MetricVec, m.seconds.MetricVec, m.messages.MetricVec, m.blocked.MetricVec, m.heldKeys.MetricVec, m.heldMessages.MetricVec,
	} {
		vec.DeletePartialMatch(prometheus.Labels{"queue": queueName})
	}
}

func (m *Metrics) delivered(queueName string, outcome queue.Outcome, took time.Duration) {
	if m != nil {
		m.deliveries.WithLabelValues(queueName, outcome.String()).Inc()
		m.seconds.WithLabelValues(queueName).Observe(took.Seconds())
	}
}

func (m *Metrics) sourced(queueName, result string) {
	if m != nil {
		m.messages.WithLabelValues(queueName, result).Inc()
	}
}

func (m *Metrics) setHeld(queueName string, keys, messages int) {
	if m != nil {
		m.heldKeys.WithLabelValues(queueName).Set(float64(keys))
		m.heldMessages.WithLabelValues(queueName).Set(float64(messages))
	}
}

func (m *Metrics) setBlocked(queueName, role string, blocked bool) {
	if m == nil {
		return
	}
	if gauge := m.blocked.WithLabelValues(queueName, role); blocked {
		gauge.Set(1)
	} else {
		gauge.Set(0)
	}
}
