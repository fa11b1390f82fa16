package limiter

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

// A tally is what this node has seen of one limit. Checks that only look are not in it.
type tally struct {
	allowed, denied, wouldDeny atomic.Int64
	over                       atomic.Int64 // of allowed
	storeErrors                atomic.Int64
	limited                    sketch
	noRoom                     atomic.Int64 // of storeErrors
	noRoomLogged               atomic.Int64 // when, in Unix nanoseconds
}

var (
	checksDesc = prometheus.NewDesc("sluice_limit_checks_total",
		"Checks of a limit: allowed, denied, or would_deny for those that a shadow let pass.", []string{"limit", "result"}, nil)
	overDesc = prometheus.NewDesc("sluice_limit_over_total",
		"Checks allowed beyond the limit, by soft or elastic throttling.", []string{"limit"}, nil)
	storeErrorsDesc = prometheus.NewDesc("sluice_limit_store_errors_total",
		"Checks and refunds that the limit's store did not answer.", []string{"limit"}, nil)
	keysDesc = prometheus.NewDesc("sluice_limit_memory_keys", "Counters of all limits in this node's memory.", nil, nil)
)

// Describe implements [prometheus.Collector].
func (l *Limiter) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{checksDesc, overDesc, storeErrorsDesc, keysDesc} {
		out <- desc
	}
}

// Collect implements [prometheus.Collector].
func (l *Limiter) Collect(out chan<- prometheus.Metric) {
	count := func(desc *prometheus.Desc, n *atomic.Int64, labels ...string) {
		out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(n.Load()), labels...)
	}
	for name, lim := range *l.limits.Load() {
		count(checksDesc, &lim.tally.allowed, name, "allowed")
		count(checksDesc, &lim.tally.denied, name, "denied")
		count(checksDesc, &lim.tally.wouldDeny, name, "would_deny")
		count(overDesc, &lim.tally.over, name)
		count(storeErrorsDesc, &lim.tally.storeErrors, name)
	}
	keys := l.memory.Len()
	if l.shared {
		keys += l.synced.Len()
	}
	out <- prometheus.MustNewConstMetric(keysDesc, prometheus.GaugeValue, float64(keys))
}
