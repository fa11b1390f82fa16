package outflow

import (
	"log/slog"
	"sync"
	"time"
)

// A trouble logs that something fails, at most once a minute, and that it works again.
type trouble struct {
	logger         *slog.Logger
	failing, works string

	mu     sync.Mutex
	warned time.Time
	open   bool // the last line logged was the warning
}

func (t *trouble) begin(cause string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.warned) >= remindEvery {
		t.warned, t.open = time.Now(), true
		t.logger.Warn(t.failing, "cause", cause)
	}
}

func (t *trouble) end() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open {
		t.open = false
		t.logger.Info(t.works)
	}
}
