package redisstore

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	// failuresToOpen is the round trips in a row that must fail.
	failuresToOpen = 3
	// idleProbes is how many probes go out with no call to make them for. So a
	// server that has left a cluster is not asked for ever.
	idleProbes = 120
)

// A breaker refuses calls at once while a server is failing. It finds out in
// the background when that is over, so no caller waits for a probe.
type breaker struct {
	store *Store
	probe func(context.Context) error

	cause  atomic.Pointer[error] // nil while calls may pass
	wanted atomic.Bool           // a call was refused since the last probe

	mu       sync.Mutex
	failures int  // in a row
	reported bool // OnChange was last given an error
}

func (b *breaker) refusal() error {
	cause := b.cause.Load()
	if cause == nil {
		return nil
	}
	b.wanted.Store(true)
	return unavailable(*cause)
}

// record takes the result of a round trip.
func (b *breaker) record(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.cause.Load() != nil {
		return // it began before the breaker opened
	}
	if err == nil {
		b.failures = 0
		b.report(nil)
		return
	}
	if b.failures++; b.failures >= failuresToOpen && b.store.background(b.recover) {
		cause := err
		b.cause.Store(&cause)
		b.report(err)
	}
}

func (b *breaker) report(err error) {
	if failing := err != nil; failing != b.reported && b.store.opts.OnChange != nil {
		b.reported = failing
		if failing {
			err = unavailable(err)
		}
		b.store.opts.OnChange(err)
	}
}

// recover lets calls pass again once a probe does, or once nobody is asking.
// Until one of them succeeds, a single failure opens the breaker anew.
func (b *breaker) recover() {
	var err error
	for idle := 0; idle < idleProbes; idle++ {
		select {
		case <-time.After(b.store.opts.Cooldown):
		case <-b.store.life.Done():
			return
		}
		ctx, cancel := context.WithTimeout(b.store.life, b.store.opts.Timeout)
		err = b.probe(ctx)
		cancel()
		if err == nil {
			break
		}
		if b.wanted.Swap(false) {
			idle = 0
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	// A server that was turning scripts away may pass a probe, which writes
	// nothing, and go on doing so. Only a call shows that it is back.
	if _, answered := errors.AsType[redis.Error](*b.cause.Swap(nil)); err == nil && !answered {
		b.report(nil)
	}
}
