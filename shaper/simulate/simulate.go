// Package simulate runs a trace through a configured limit or queue in simulated
// time, with the limiter and the scheduler that serve real requests.
//
// It is not for other programs, and promises them nothing. It is importable only
// because `sluice simulate` and `sluice tune` need the server's internals, and it
// takes and returns internal types alone. Run those commands with --json instead.
package simulate

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/forecast"
	"github.com/sluice/sluice/internal/trace"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/config"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

// A subject is a [forecast.Subject].
type subject struct {
	setup  forecast.Setup
	queue  queue.Config
	door   []string // checked as a request arrives: a queue's limits, or the limit and its pool
	limits map[string]limiter.Config
	notes  []string
}

// Names returns the queues and limits in the setup's file, as far as it can be read.
func Names(setup forecast.Setup) (names forecast.Names) {
	names.Queues, names.Limits = config.Names(setup.Config)
	return names
}

// Open reads the subject from its configuration file.
func Open(setup forecast.Setup) (forecast.Subject, error) {
	file, err := config.LoadRules(setup.Config, setup.Queue, setup.Limit)
	if err != nil {
		return nil, err
	}
	s := &subject{setup: setup, limits: file.Limits, queue: file.Queues[setup.Queue], door: file.Doors[setup.Queue]}
	if setup.Queue != "" {
		return s, nil
	}
	limit := s.limits[setup.Limit]
	if s.door = []string{setup.Limit}; limit.Pool != "" {
		s.door = append(s.door, limit.Pool)
		s.notes = append(s.notes, "each request is also checked against the pool "+limit.Pool)
	}
	if limit.Shadow {
		s.notes = append(s.notes, "the limit is a shadow, and is simulated as if it were enforced")
		s = s.withRules(func(c *algorithms.Config) { c.Shadow = false })
	}
	return s, nil
}

// clone shares nothing that a knob or an algorithm changes.
func (s *subject) clone() *subject {
	c := *s
	if c.limits = maps.Clone(s.limits); s.queue.PerKey != nil {
		c.queue.PerKey = new(*s.queue.PerKey)
	}
	return &c
}

// withRules returns a subject whose limit, and each override of it, is changed.
func (s *subject) withRules(change func(*algorithms.Config)) *subject {
	s = s.clone()
	limit := s.limits[s.setup.Limit]
	change(&limit.Config)
	limit.Overrides = maps.Clone(limit.Overrides)
	for key, override := range limit.Overrides {
		change(&override.Config)
		limit.Overrides[key] = override
	}
	s.limits[s.setup.Limit] = limit
	return s
}

func (s *subject) Run(ctx context.Context, t *trace.Trace) (*forecast.Report, error) {
	run := forecast.NewRun(t)
	play := s.playLimit
	if s.setup.Queue != "" {
		play = s.playQueue
	}
	if err := play(ctx, run); err != nil {
		return nil, err
	}
	var report *forecast.Report
	if limit := s.limits[s.setup.Limit]; s.setup.Queue == "" {
		report = run.LimitReport(s.setup.Limit, string(algorithmOf(&limit.Config)), limit.Rate.Period, limit.PerRequest)
	} else {
		report = run.QueueReport(s.setup.Queue)
	}
	report.Rule, report.Notes = s.rule(), slices.Concat(t.Notes, s.notes)
	return report, nil
}

func (s *subject) Compare(ctx context.Context, t *trace.Trace) (*forecast.Comparison, error) {
	var all forecast.Comparison
	for _, algorithm := range []algorithms.Algorithm{
		algorithms.TokenBucket, algorithms.LeakyBucket, algorithms.FixedWindow, algorithms.SlidingLog, algorithms.SlidingCounter,
	} {
		report, err := s.withRules(func(c *algorithms.Config) { convert(c, algorithm) }).Run(ctx, t)
		if err != nil {
			return nil, fmt.Errorf("as %s: %w", algorithm, err)
		}
		all.Algorithms = append(all.Algorithms, report)
	}
	return &all, nil
}

func algorithmOf(c *algorithms.Config) algorithms.Algorithm {
	return cmp.Or(c.Algorithm, algorithms.TokenBucket)
}

func isBucket(c *algorithms.Config) bool {
	return algorithmOf(c) == algorithms.TokenBucket || c.Algorithm == algorithms.LeakyBucket
}

func convert(c *algorithms.Config, to algorithms.Algorithm) {
	if c.Algorithm = to; isBucket(c) {
		c.CountDenied = false
	} else {
		c.Burst = 0
	}
	if to != algorithms.TokenBucket {
		c.Refill = ""
	}
	if to != algorithms.SlidingCounter {
		c.Slices = 0
	}
}

// rule describes the subject's main numbers.
func (s *subject) rule() string {
	var parts []string
	add := func(when bool, format string, args ...any) {
		if when {
			parts = append(parts, fmt.Sprintf(format, args...))
		}
	}
	if s.setup.Queue == "" {
		c := s.limits[s.setup.Limit].Config
		add(true, "%s, %s", algorithmOf(&c), c.Rate)
		add(isBucket(&c), "burst %d", cmp.Or(c.Burst, c.Rate.N))
		return strings.Join(parts, ", ")
	}
	q, perKey := &s.queue, cmp.Or(s.queue.PerKey, new(queue.PerKey))
	add(!q.Rate.IsZero(), "%s", q.Rate)
	add(q.Burst > 1, "burst %d", q.Burst)
	add(!q.CostRate.IsZero(), "cost %s", q.CostRate)
	add(!perKey.Rate.IsZero(), "%s per key", perKey.Rate)
	add(!perKey.CostRate.IsZero(), "cost %s per key", perKey.CostRate)
	add(true, "capacity %d", q.Capacity)
	add(q.Deferrable, "overflow parked")
	for _, name := range s.door {
		add(true, "limit %s", name)
	}
	for _, b := range q.Budgets {
		add(true, "budget %s", b.Limit)
	}
	return strings.Join(parts, ", ")
}
