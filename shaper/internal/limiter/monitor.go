package limiter

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/limitstore"
)

// The time between two examinations of a store that can count limits, and of one that cannot.
const (
	examineEvery   = time.Minute
	reexamineEvery = time.Second
)

// A monitor logs what is wrong with the shared store, each time that changes.
type monitor struct {
	store   limitstore.Examiner
	logger  *slog.Logger
	cancel  context.CancelFunc
	running sync.WaitGroup
	logged  string // stands for the findings that were last logged
}

// MonitorStore has the shared store examined now, after each outage, and from time to time
// until Close. The channel is closed once the first findings are logged. Call it once at most.
func (l *Limiter) MonitorStore() <-chan struct{} {
	examined := make(chan struct{})
	store, ok := l.store.(limitstore.Examiner)
	if !ok {
		close(examined)
		return examined
	}
	ctx, cancel := context.WithCancel(context.Background())
	m := &monitor{store: store, logger: l.outage.logger, cancel: cancel}
	l.monitor = m
	m.running.Go(func() {
		pause := m.examine(ctx)
		close(examined)
		for {
			select {
			case <-time.After(pause):
			case <-l.outage.began:
			case <-ctx.Done():
				return
			}
			pause = m.examine(ctx)
		}
	})
	return examined
}

// examine returns the time until it is due again.
func (m *monitor) examine(ctx context.Context) time.Duration {
	found := m.store.Examine(ctx)
	summary := fmt.Sprint(found)
	if found.Failure != nil && !found.Refused {
		summary = "no answer" // whose wording changes with each connection
	}
	if summary != m.logged && ctx.Err() == nil {
		m.logged = summary
		m.log(&found)
	}
	if found.Failure != nil {
		return reexamineEvery
	}
	return examineEvery
}

func (m *monitor) log(found *limitstore.Findings) {
	for _, warning := range found.Warnings {
		m.logger.Warn("Redis is not fit to count every limit correctly", "cause", warning)
	}
	switch {
	case found.Refused:
		m.logger.Warn("Redis refuses to count limits, so they follow on_store_error until it does", "cause", found.Failure)
	case found.Failure != nil:
		m.logger.Warn("Redis does not answer, so limits follow on_store_error until it does", "cause", found.Failure)
	case found.Warnings == nil:
		m.logger.Info("limits are counted in Redis", "sharded", found.Sharded)
	}
	if found.Failure == nil && found.PolicyHidden {
		m.logger.Info("Redis tells its maxmemory-policy by neither INFO nor CONFIG, so make sure that it is noeviction")
	}
}

func (m *monitor) stop() {
	m.cancel()
	m.running.Wait()
}
