package shaper

import (
	"net/http"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"github.com/sluice/sluice/shaper/internal/buffers"
)

// What can come of reading the configuration again.
const (
	reloadApplied   = "applied"
	reloadUnchanged = "unchanged"
	reloadRefused   = "refused"
)

// metrics is a node's registry, with the figures that belong to none of its parts.
type metrics struct {
	*prometheus.Registry
	reloads, responses *prometheus.CounterVec
	refused, loadedAt  prometheus.Gauge
}

func newMetrics() *metrics {
	m := &metrics{
		Registry: prometheus.NewRegistry(),
		reloads: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sluice_config_reloads_total", Help: "Times that the configuration was read again, by result.",
		}, []string{"result"}),
		refused: prometheus.NewGauge(prometheus.GaugeOpts{
			Name: "sluice_config_refused", Help: "1 while the file last read was refused, so that an older one is in force.",
		}),
		loadedAt: prometheus.NewGauge(prometheus.GaugeOpts{
			Name: "sluice_config_loaded_timestamp_seconds", Help: "When the configuration in force was applied.",
		}),
		responses: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sluice_http_responses_total", Help: "Answers of the HTTP API, by status.",
		}, []string{"code"}),
	}
	for _, result := range []string{reloadApplied, reloadUnchanged, reloadRefused} {
		m.reloads.WithLabelValues(result) // so that the first of each shows as an increase
	}
	m.loadedAt.SetToCurrentTime()
	m.MustRegister(m.reloads, m.refused, m.loadedAt, m.responses,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return m
}

func (m *metrics) watchBuffers(pool *buffers.Pool) {
	m.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "sluice_request_memory_bytes", Help: "Memory that is reserved for the requests under way.",
	}, func() float64 { return float64(pool.Used()) }))
}

func (m *metrics) reloaded(result string) {
	switch result {
	case reloadRefused:
		m.refused.Set(1)
	case reloadApplied:
		m.loadedAt.SetToCurrentTime()
		fallthrough
	default:
		m.refused.Set(0)
	}
	m.reloads.WithLabelValues(result).Inc()
}

func (m *metrics) handler() http.Handler { return promhttp.HandlerFor(m, promhttp.HandlerOpts{}) }

// counting counts the answers of the API. promhttp's own middleware would hide
// that a flush failed, by which a pull knows to give its jobs back.
func (m *metrics) counting(api http.Handler) http.Handler {
	usual := m.responses.WithLabelValues(strconv.Itoa(http.StatusOK))
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		noted := &statusNoter{w, http.StatusOK}
		if api.ServeHTTP(noted, r); noted.status == http.StatusOK {
			usual.Inc()
		} else {
			m.responses.WithLabelValues(strconv.Itoa(noted.status)).Inc()
		}
	})
}

type statusNoter struct {
	http.ResponseWriter
	status int
}

func (w *statusNoter) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

// Unwrap is for [http.ResponseController].
func (w *statusNoter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
