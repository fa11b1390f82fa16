package guard

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/route"
)

const (
	// maxHeldBody bounds the body of a request that waits.
	maxHeldBody = units.MiB
	// leastWait keeps a denial that names no time from becoming a busy loop.
	leastWait = 100 * time.Microsecond
)

var errBodyNotHeld = queue.ErrRateLimited.Withf("over the limit, and a body of more than %s cannot be held", units.FormatSize(maxHeldBody))

// A waiter is a request that is held.
type waiter struct {
	entry    *route.Entry
	counters []route.Counter
	checks   []limiter.Check

	// The limiter's last word: the request has a turn in a leaky bucket or is to
	// ask again, at the instant due, because of the counter awaited.
	booked  bool
	due     time.Time
	awaited *route.Counter

	// These belong to the lines.
	arrival uint64
	line    *route.Counter // nil while it is in none
	moved   chan struct{}  // it may have become the first of its line
}

// heard takes note of the results in the waiter's checks.
func (w *waiter) heard(allowed bool) {
	var longest time.Duration
	w.booked, w.awaited = allowed, &w.counters[0]
	for i := range w.checks {
		result := &w.checks[i].Result
		wait := result.Delay
		if !allowed {
			if wait = 0; !result.Allowed {
				wait = max(result.RetryAfter, leastWait)
			}
		}
		if wait > longest {
			longest, w.awaited = wait, &w.counters[i]
		}
	}
	w.due = time.Now().Add(longest)
}

// wait returns nil when it is the request's turn.
func (g *Guard) wait(r *http.Request, w *waiter) (err error) {
	deadline := time.Now().Add(w.entry.MaxHold)
	if err = g.lines.enter(w); err == nil {
		defer g.lines.leave(w)
		err = g.waitInRoom(r, w, deadline)
	}
	if err != nil && w.booked {
		g.limits.Refund(r.Context(), w.checks) // before the next in line asks
	}
	return err
}

func (g *Guard) waitInRoom(r *http.Request, w *waiter, deadline time.Time) error {
	// A server sees that its client has gone only once it has read the body.
	if r.Body != nil && r.Body != http.NoBody {
		body, err := g.Bodies.Read(r, maxHeldBody)
		if errors.Is(err, queue.ErrBodyTooLarge) {
			return errBodyNotHeld
		} else if err != nil {
			return err
		}
		defer g.Bodies.Free(body)
		r.Body = io.NopCloser(bytes.NewReader(body))
	}
	if w.entry.OnLimit != route.Hold {
		return g.sleep(r.Context(), w.due, nil)
	}
	return g.hold(r.Context(), w, deadline)
}

// hold lets only the first of a line ask the limiter. It stays first while it
// waits for a turn that it has booked, so that the turn is the bucket's last
// and can be given back.
func (g *Guard) hold(ctx context.Context, w *waiter, deadline time.Time) error {
	tooLong := func() error {
		return queue.ErrRateLimited.Withf("over the limit %s, with no turn within the %s that a request is held",
			w.line.Limit, units.FormatDuration(w.entry.MaxHold))
	}
	for {
		g.lines.join(w)
		if w.due.After(deadline) {
			return tooLong()
		}
		if err := g.sleep(ctx, w.due, nil); err != nil || w.booked {
			return err
		}
		for !g.lines.isFirst(w) {
			if !time.Now().Before(deadline) {
				return tooLong()
			}
			if err := g.sleep(ctx, deadline, w.moved); err != nil {
				return err
			}
		}
		allowed, err := g.limits.Check(ctx, w.checks)
		if err != nil {
			return err
		}
		if w.heard(allowed); allowed && limiter.Delay(w.checks) == 0 {
			return ctx.Err()
		}
	}
}

// sleep returns nil at an instant, or earlier on a signal.
func (g *Guard) sleep(ctx context.Context, until time.Time, signal <-chan struct{}) error {
	if wait := time.Until(until); wait > 0 {
		timer := time.NewTimer(wait)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-signal:
		case <-ctx.Done():
		case <-g.draining:
			return errStopping
		}
	}
	return ctx.Err()
}
