package workers

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"time"
)

const (
	firstBackoff = 50 * time.Millisecond
	maxBackoff   = 2 * time.Second
	remindEvery  = 30 * time.Second
)

// An outage spaces the retries of one kind of request, and logs when they
// begin, that they go on, and when they end.
type outage struct {
	log     *slog.Logger
	verb    string
	backoff time.Duration // zero while requests succeed
	began   time.Time
	warned  time.Time // kept across outages, so that flapping does not flood the log either
}

// pause notes a failure, and returns when it is time to try again or ctx ends.
func (o *outage) pause(ctx context.Context, err error) {
	if ctx.Err() != nil {
		return
	}
	now := time.Now()
	if o.backoff == 0 {
		o.began = now
	}
	o.backoff = min(max(2*o.backoff, firstBackoff), maxBackoff)
	if now.Sub(o.warned) >= remindEvery {
		o.warned = now
		o.log.Warn("Sluice is unavailable; retrying", "request", o.verb, "for", now.Sub(o.began), "cause", err)
	}
	select {
	case <-time.After(o.backoff/2 + rand.N(o.backoff/2)):
	case <-ctx.Done():
	}
}

// end notes a success.
func (o *outage) end() {
	if o.backoff != 0 && !o.warned.Before(o.began) {
		o.log.Info("Sluice is available again", "request", o.verb, "after", time.Since(o.began))
	}
	o.backoff = 0
}
