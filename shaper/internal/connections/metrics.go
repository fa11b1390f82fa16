package connections

import "github.com/prometheus/client_golang/prometheus"

var (
	openDesc    = describe("sluice_connections", "Connections that are open, by kind.")
	limitDesc   = describe("sluice_connections_limit", "The most connections of a kind that may be open beside the others.")
	refusedDesc = describe("sluice_connections_refused_total", "Times that there was no room for a connection, by kind.")
	evictedDesc = describe("sluice_connections_evicted_total", "Idle connections that were closed to make room, by kind.")
)

func describe(name, help string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, []string{"kind"}, nil)
}

func (b *Budget) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(b, out) }

func (b *Budget) Collect(out chan<- prometheus.Metric) {
	var most [kinds]int
	l := b.limits()
	b.mu.Lock()
	open, refused, evicted := b.open, b.refused, b.evicted
	for k := range Kind(kinds) {
		most[k] = max(0, b.most(k, l))
	}
	b.mu.Unlock()
	for k := range Kind(kinds) {
		out <- prometheus.MustNewConstMetric(openDesc, prometheus.GaugeValue, float64(open[k]), k.String())
		out <- prometheus.MustNewConstMetric(limitDesc, prometheus.GaugeValue, float64(most[k]), k.String())
		out <- prometheus.MustNewConstMetric(refusedDesc, prometheus.CounterValue, float64(refused[k]), k.String())
		if k < clientKinds {
			out <- prometheus.MustNewConstMetric(evictedDesc, prometheus.CounterValue, float64(evicted[k]), k.String())
		}
	}
}
