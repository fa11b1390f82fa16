// Package wake has the two ways in which a waiting goroutine is woken: by the
// clock, and by another that has work for it.
package wake

import (
	"context"
	"time"
)

// Sleep reports whether d passed before ctx ended.
func Sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}

// Nudge wakes whoever receives from signal, and never blocks. The channel has
// room for one, so a nudge that nobody waits for is kept, and several count as one.
func Nudge(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}
