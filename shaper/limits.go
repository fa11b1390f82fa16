package shaper

import (
	"context"
	"fmt"

	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

// openLimits counts in the Redis of the settings, which need not be up, or else in memory.
func openLimits(ctx context.Context, s *Settings, configs map[string]limiter.Config, opts limiter.Options) (*limiter.Limiter, error) {
	opts.MaxKeys, opts.MaxKeysSetting = s.MaxCounters, "SLUICE_MAX_COUNTERS"
	if s.RedisURL == "" {
		return limiter.New(configs, opts)
	}
	store, err := redisstore.Open(s.RedisURL, redisstore.Options{Namespace: s.Namespace})
	if err != nil {
		return nil, fmt.Errorf("SLUICE_REDIS_URL: %w", err)
	}
	opts.Shared = store
	limits, err := limiter.New(configs, opts)
	if err != nil {
		return nil, err
	}
	// A wrong address, password or ACL shows at the start, and not at the first check.
	select {
	case <-limits.MonitorStore():
	case <-ctx.Done():
	}
	return limits, nil
}
