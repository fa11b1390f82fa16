// Package guard applies routes to HTTP requests: it checks their limits, and
// holds those that may wait. The gateway, forward auth and the middleware share it.
package guard

import (
	"context"
	"errors"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/route"
)

var (
	errForbidden = queue.ErrForbidden.Withf("requests from this address are not taken")
	errStopping  = queue.ErrUnavailable.Withf("this Sluice is shutting down")
)

// A Guard is safe for concurrent use. It keeps no routes, so the requests that
// it holds outlive a change of them.
type Guard struct {
	// Bodies bounds the memory of the requests that are read before they go on.
	Bodies Bodies

	limits   *limiter.Limiter
	lines    *lines
	draining chan struct{}
	drain    func()
}

// New returns a guard that spends the given limits.
func New(limits *limiter.Limiter) *Guard {
	g := &Guard{limits: limits, lines: newLines(), draining: make(chan struct{})}
	g.drain = sync.OnceFunc(func() { close(g.draining) })
	return g
}

// Drain refuses the requests that are held, and any that would be.
func (g *Guard) Drain() { g.drain() }

// Held returns how many requests of the named route are waiting.
func (g *Guard) Held(routeName string) int { return g.lines.heldOn(routeName) }

// Admit returns nil once the request may go on, and sets the rate limit headers
// on w. Otherwise the error is a [*queue.Error], or that of the request's context.
//
// If it makes the request wait, it replaces r.Body with a copy in memory.
func (g *Guard) Admit(w http.ResponseWriter, r *http.Request, ruling *route.Ruling) (waited bool, err error) {
	if ruling.Forbidden {
		return false, errForbidden
	}
	if len(ruling.Counters) == 0 {
		return false, nil
	}
	ctx, holds := r.Context(), ruling.Nearest.OnLimit == route.Hold
	checks := make([]limiter.Check, len(ruling.Counters))
	for i, c := range ruling.Counters {
		checks[i] = limiter.Check{Limit: c.Limit, Key: c.Key, Cost: 1}
	}

	// A newcomer must not take what those in line are waiting for.
	var allowed, asked bool
	if asked = !holds || !g.lines.anyOn(ruling.Counters); asked {
		if allowed, err = g.limits.Check(ctx, checks); err != nil {
			return false, err
		}
	}
	switch {
	case allowed && limiter.Delay(checks) == 0:
	case !allowed && !holds:
		err = limiter.Refusal(checks)
	default:
		held := &waiter{entry: ruling.Nearest, counters: ruling.Counters, checks: checks}
		if asked {
			held.heard(allowed)
		}
		if waited, err = true, g.wait(r, held); err != nil {
			return true, g.giveUp(ctx, w.Header(), held, err)
		}
	}
	limiter.SetHeaders(w.Header(), checks)
	return waited, err
}

// giveUp tells a waiter that got no turn when to come back.
func (g *Guard) giveUp(ctx context.Context, header http.Header, w *waiter, err error) error {
	refusal, ok := errors.AsType[*queue.Error](err)
	if !ok || !refusal.Is(queue.ErrRateLimited) {
		return err
	}
	for i := range w.checks {
		w.checks[i].Cost = 0
	}
	refusal = refusal.Withf("%s", refusal.Detail)
	if _, err := g.limits.Check(ctx, w.checks); err == nil {
		limiter.SetHeaders(header, w.checks)
		for i := range w.checks {
			refusal.RetryAfter = max(refusal.RetryAfter, w.checks[i].Result.RetryAfter)
		}
	}
	refusal.RetryAfter = max(refusal.RetryAfter, time.Until(w.due))
	header.Set("X-Ratelimit-Retry-After", strconv.FormatInt(wire.ProblemOf(refusal).RetryAfter, 10))
	return refusal
}
