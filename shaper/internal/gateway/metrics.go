package gateway

import "github.com/prometheus/client_golang/prometheus"

var heldDesc = prometheus.NewDesc("sluice_gateway_held", "Requests that are waiting for their turn.", []string{"route"}, nil)

// metrics is a [prometheus.Collector].
type metrics struct {
	gateway                  *Gateway
	requests, upstreamErrors *prometheus.CounterVec
}

func newMetrics(g *Gateway) *metrics {
	return &metrics{
		gateway: g,
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sluice_gateway_requests_total", Help: "Requests by what the gateway did with them.",
		}, []string{"route", "outcome"}),
		upstreamErrors: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sluice_gateway_upstream_errors_total", Help: "Live requests to which the upstream gave no response.",
		}, []string{"route"}),
	}
}

func (m *metrics) count(routeName, outcome string) {
	m.requests.WithLabelValues(routeName, outcome).Inc()
}

func (m *metrics) Describe(descs chan<- *prometheus.Desc) {
	m.requests.Describe(descs)
	m.upstreamErrors.Describe(descs)
	descs <- heldDesc
}

func (m *metrics) Collect(out chan<- prometheus.Metric) {
	m.requests.Collect(out)
	m.upstreamErrors.Collect(out)
	seen := map[string]bool{}
	for _, e := range m.gateway.table.Load().Entries {
		if !seen[e.Name] {
			seen[e.Name] = true
			out <- prometheus.MustNewConstMetric(heldDesc, prometheus.GaugeValue, float64(m.gateway.guard.Held(e.Name)), e.Name)
		}
	}
}
