package shaper

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

// openLimits counts in the Redis of the settings, which need not be up, or else in memory.
func openLimits(ctx context.Context, s *Settings, configs map[string]limiter.Config, opts limiter.Options) (*limiter.Limiter, error) {
	if s.RedisURL == "" {
		return limiter.New(configs, opts)
	}
	store, err := redisstore.Open(s.RedisURL, redisstore.Options{Namespace: s.Namespace})
	if err != nil {
		return nil, fmt.Errorf("SLUICE_REDIS_URL: %w", err)
	}
	reportRedis(ctx, store, opts.Logger)
	opts.Shared = store
	return limiter.New(configs, opts)
}

// reportRedis shows a wrong address or password at the start, and not at the first check.
func reportRedis(ctx context.Context, store *redisstore.Store, logger *slog.Logger) {
	if err := store.Ping(ctx); err != nil {
		logger.Warn("Redis does not answer, so limits follow on_store_error until it does", "cause", err)
	} else {
		logger.Info("limits are counted in Redis")
	}
}
