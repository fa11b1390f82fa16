package cluster

import (
	"errors"

	"github.com/prometheus/client_golang/prometheus"
)

type metrics struct {
	nodes, differing prometheus.Gauge
	forwarded        prometheus.Counter
	owned            *prometheus.GaugeVec
	takeovers        *prometheus.CounterVec
	registry         prometheus.Registerer
}

func newMetrics(registry prometheus.Registerer) (*metrics, error) {
	m := &metrics{
		registry: registry,
		nodes: prometheus.NewGauge(prometheus.GaugeOpts{
			Name: "sluice_cluster_nodes", Help: "Live nodes, this one included.",
		}),
		differing: prometheus.NewGauge(prometheus.GaugeOpts{
			Name: "sluice_cluster_differing_configs", Help: "Live nodes whose configuration differs from this one's.",
		}),
		forwarded: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "sluice_cluster_forwarded_total", Help: "Calls passed to a queue's owner on another node.",
		}),
		owned: prometheus.NewGaugeVec(prometheus.GaugeOpts{
			Name: "sluice_queue_owned", Help: "1 while this node has the queue open.",
		}, []string{"queue"}),
		takeovers: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sluice_queue_takeovers_total", Help: "Times that this node has opened the queue.",
		}, []string{"queue"}),
	}
	m.nodes.Set(1)
	if registry == nil {
		return m, nil
	}
	var errs []error
	for _, c := range m.collectors() {
		errs = append(errs, registry.Register(c))
	}
	return m, errors.Join(errs...)
}

func (m *metrics) collectors() []prometheus.Collector {
	return []prometheus.Collector{m.nodes, m.differing, m.forwarded, m.owned, m.takeovers}
}

func (m *metrics) forget(queueName string) {
	m.owned.DeleteLabelValues(queueName)
	m.takeovers.DeleteLabelValues(queueName)
}

func (m *metrics) unregister() {
	if m.registry != nil {
		for _, c := range m.collectors() {
			m.registry.Unregister(c)
		}
	}
}
