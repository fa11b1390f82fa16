package main

import (
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"

	"github.com/redis/go-redis/v9"
)

// captureLogs sends what libraries write to their global loggers to logger.
func captureLogs(logger *slog.Logger) {
	slog.SetDefault(logger)
	// The standard log package has net/http's remarks, which quote what a receiver sent.
	log.SetOutput(io.Discard)
	redis.SetLogger(redisLog{logger})
}

// redisLog is at level debug, since go-redis reports each failed dial, and the node an outage once.
type redisLog struct{ logger *slog.Logger }

func (l redisLog) Printf(ctx context.Context, format string, v ...any) {
	if l.logger.Enabled(ctx, slog.LevelDebug) {
		l.logger.DebugContext(ctx, "the Redis client reports", "text", fmt.Sprintf(format, v...))
	}
}
