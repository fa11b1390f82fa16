package shaper

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strings"
)

var logLevels = map[string]slog.Level{
	"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "warning": slog.LevelWarn, "error": slog.LevelError,
}

// Logger returns a logger of the settings' level and format.
func (s *Settings) Logger(w io.Writer) (*slog.Logger, error) {
	var faults []error
	level, ok := logLevels[strings.ToLower(cmp.Or(s.LogLevel, "info"))]
	if !ok {
		faults = append(faults, fmt.Errorf("SLUICE_LOG_LEVEL: must be debug, info, warn or error, not %.40q", s.LogLevel))
	}
	text, err := either(s.LogFormat, "text", "json")
	if err != nil {
		faults = append(faults, fmt.Errorf("SLUICE_LOG_FORMAT: %w", err))
	}
	if faults != nil {
		return nil, errors.Join(faults...)
	}
	if text {
		return slog.New(slog.NewTextHandler(w, &slog.HandlerOptions{Level: level})), nil
	}
	return slog.New(slog.NewJSONHandler(w, &slog.HandlerOptions{Level: level})), nil
}
