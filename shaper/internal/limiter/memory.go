package limiter

import (
	"errors"
	"fmt"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/internal/limitstore"
)

const defaultMaxKeys = 2_000_000

// divideMemory gives each limit its share of the counters in memory.
func (l *Limiter) divideMemory(next limits) {
	var all, eventual []string
	for name, lim := range next {
		all = append(all, name)
		if lim.config.SyncEvery > 0 {
			eventual = append(eventual, name)
		}
	}
	l.memory.Quota().Divide(all)
	if l.shared {
		l.synced.Quota().Divide(eventual)
	}
}

// withoutRoom returns the checks whose counter err says there is no room for.
// It gives them their Reason, and counts and logs them.
func (l *Limiter) withoutRoom(checks []Check, err error) (found checkSet) {
	full, ok := errors.AsType[*limitstore.FullError](err)
	if !ok {
		return 0
	}
	for i := range checks {
		c := &checks[i]
		if c.rule == nil || c.Limit != limitstore.LimitOf(full.Name) || c.Key != full.Key {
			continue
		}
		found.add(i)
		c.Result.Reason = fmt.Sprintf("the limit %s has no room for another key: it holds its share of the %d counters that are kept in memory", c.Limit, l.maxKeys)
		if l.maxKeysSetting != "" {
			c.Result.Reason += " (" + l.maxKeysSetting + ")"
		}
		t := c.limit.tally
		t.noRoom.Add(1)
		if !c.Result.Degraded { // or else it is counted already, for the shared store
			t.storeErrors.Add(1)
		}
		now, last := time.Now().UnixNano(), t.noRoomLogged.Load()
		if now-last >= int64(logEvery) && t.noRoomLogged.CompareAndSwap(last, now) {
			l.outage.logger.Warn("a limit's new keys follow on_store_error", "limit", c.Limit, "cause", c.Result.Reason)
		}
	}
	return found
}

var (
	maxCountersDesc = prometheus.NewDesc("sluice_limit_memory_max_counters", "The most counters that this node keeps in memory.", nil, nil)
	countersDesc    = prometheus.NewDesc("sluice_limit_memory_counters", "Counters of a limit in this node's memory.", []string{"limit"}, nil)
	noRoomDesc      = prometheus.NewDesc("sluice_limit_memory_full_total",
		"Checks of a new key for which the limit had no room in memory.", []string{"limit"}, nil)
)

// MemoryMetrics returns the metrics of the bound on the counters in memory.
func (l *Limiter) MemoryMetrics() prometheus.Collector { return memoryMetrics{l} }

type memoryMetrics struct{ limiter *Limiter }

func (memoryMetrics) Describe(out chan<- *prometheus.Desc) {
	out <- maxCountersDesc
	out <- countersDesc
	out <- noRoomDesc
}

func (m memoryMetrics) Collect(out chan<- prometheus.Metric) {
	l := m.limiter
	out <- prometheus.MustNewConstMetric(maxCountersDesc, prometheus.GaugeValue, float64(l.maxKeys))
	for name, lim := range *l.limits.Load() {
		held := l.memory.Quota().Held(name)
		if l.shared && lim.config.SyncEvery > 0 {
			held += l.synced.Quota().Held(name)
		}
		out <- prometheus.MustNewConstMetric(countersDesc, prometheus.GaugeValue, float64(held), name)
		out <- prometheus.MustNewConstMetric(noRoomDesc, prometheus.CounterValue, float64(lim.tally.noRoom.Load()), name)
	}
}
