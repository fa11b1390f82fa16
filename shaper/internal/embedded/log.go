package embedded

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"

	"github.com/sluice/sluice/internal/wake"
)

// A logAdapter passes on what nats-server logs. The server reports a failed
// start and a failed write in no other way, so it keeps those too.
type logAdapter struct {
	to         *slog.Logger
	failed     chan<- struct{}
	fatal      atomic.Pointer[string]
	writeError atomic.Pointer[string]
}

func (l *logAdapter) Tracef(string, ...any)  {}
func (l *logAdapter) Debugf(string, ...any)  {}
func (l *logAdapter) Noticef(string, ...any) {}

func (l *logAdapter) Warnf(format string, args ...any) { l.to.Warn(fmt.Sprintf(format, args...)) }

func (l *logAdapter) Errorf(format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	l.to.Error(text)
	// The format is the server's own; the arguments may hold a client's words.
	if lower := strings.ToLower(format); strings.Contains(lower, "critical write error") || strings.Contains(lower, "will be disabled") ||
		strings.HasPrefix(text, "Filestore") && strings.Contains(text, "Critical write error") {
		l.writeError.CompareAndSwap(nil, &text)
		wake.Nudge(l.failed)
	}
}

func (l *logAdapter) Fatalf(format string, args ...any) {
	l.fatal.CompareAndSwap(nil, new(fmt.Sprintf(format, args...)))
}

func (l *logAdapter) startError() error {
	if text := l.fatal.Load(); text != nil {
		return errors.New(*text)
	}
	return errors.New("it did not become ready")
}
