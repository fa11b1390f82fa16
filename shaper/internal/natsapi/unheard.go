package natsapi

import (
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/internal/wire"
)

const logUnheardEvery = 10 * time.Second

// unheard counts the refusals of messages with no reply subject. It logs each
// kind at once, and from then on at intervals, so that a flood fills no disk.
type unheard struct {
	count  *prometheus.CounterVec
	logger *slog.Logger

	mu     sync.Mutex
	byCode map[string]unlogged
}

type unlogged struct {
	count int
	since time.Time
}

func newUnheard(logger *slog.Logger) *unheard {
	return &unheard{
		logger: logger, byCode: make(map[string]unlogged),
		count: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sluice_unheard_refusals_total", Help: "Refusals of NATS messages that had no reply subject, by error code.",
		}, []string{"code"}),
	}
}

func (u *unheard) note(subject string, problem *wire.Problem) {
	u.count.WithLabelValues(problem.Code).Inc()
	u.mu.Lock()
	defer u.mu.Unlock()
	kind := u.byCode[problem.Code]
	if kind.count++; time.Since(kind.since) >= logUnheardEvery {
		u.logger.Warn("refused a NATS message that has no reply subject, so its sender does not know",
			"subject", subject, "code", problem.Code, "detail", problem.Detail, "count", kind.count)
		kind = unlogged{since: time.Now()}
	}
	u.byCode[problem.Code] = kind
}
