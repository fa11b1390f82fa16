package limiter

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms/memstore"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func fallbacks() map[string]Config {
	allow, deny, shadow := perMinute(1), perMinute(1), perMinute(1)
	allow.OnStoreError, deny.OnStoreError, shadow.OnStoreError, shadow.Shadow = Allow, Deny, Deny, true
	allow.Overrides = map[string]Override{"banned": {Config: per(0, time.Minute)}}
	deny.Overrides = map[string]Override{"monitor": {Unlimited: true}}
	return map[string]Config{"local": perMinute(10), "scarce": perMinute(2), "allow": allow, "deny": deny, "shadow": shadow}
}

func TestWithoutItsStoreEachLimitAnswersAsConfigured(t *testing.T) {
	down, nodes := memstore.New(memstore.Options{}), 3
	if err := down.Close(); err != nil {
		t.Fatal(err)
	}
	r := newRig(t, fallbacks(), Options{Shared: down, Nodes: func() int { return nodes }})
	r.wantPasses(9, 9, "k", "allow", "shadow")
	r.wantPasses(0, 1, "banned", "allow")
	r.wantPasses(1, 1, "monitor", "deny")
	r.wantPasses(0, 9, "k", "local", "deny")
	r.wantPasses(3, 9, "k", "local", "allow")
	r.wantCounts("local", wire.LimitCounts{Allowed: 3, Denied: 6, StoreErrors: 18})

	// A third of 2 a minute is 1 in 90 seconds.
	r.wantPasses(1, 9, "k", "scarce")
	if _, checks := r.ask("k", "scarce"); RetryAfter(checks) != 90*time.Second || !checks[0].Result.Degraded {
		t.Errorf("got %+v", checks[0].Result)
	}
	if allowed, err := r.Check(t.Context(), []Check{{Limit: "local", Cost: 4}}); allowed || err != nil {
		t.Errorf("a cost above the share: %v, %v", allowed, err)
	}
	nodes = 2
	r.wantPasses(5, 9, "other", "local")

	if _, err := r.Spend(t.Context(), []Check{{Limit: "allow", Cost: 1}}); !errors.Is(err, queue.ErrUnavailable) {
		t.Errorf("Spend: %v", err)
	}
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := r.Check(gone, []Check{{Limit: "allow", Cost: 1}}); !errors.Is(err, context.Canceled) {
		t.Errorf("a caller that has gone: %v", err)
	}
}

func TestFullMemoryKeepsItsKeysAndRefusesNewOnes(t *testing.T) {
	r := newRig(t, fallbacks(), Options{MaxKeys: 1})
	r.wantPasses(1, 1, "first", "local")
	r.wantPasses(0, 1, "second", "local")
	r.wantPasses(1, 1, "second", "allow")
	r.wantPasses(9, 20, "first", "local")
}
