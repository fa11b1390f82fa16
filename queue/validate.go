package queue

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/units"
)

const (
	maxCount   = 1_000_000_000
	maxMaxBody = 48 * units.MiB // in base64, the largest payload of any NATS server
	minWeight  = 0.001
	maxWeight  = 1_000_000
)

// A FieldError is an impossible value in a [Config].
type FieldError struct {
	Path    []string // the field as a configuration file names it, such as {"retry", "attempts"}
	Problem string
}

func (e FieldError) Error() string {
	if len(e.Path) == 0 {
		return e.Problem
	}
	return strings.Join(e.Path, ".") + ": " + e.Problem
}

// Problems returns every impossible value in c.
func (c *Config) Problems() []FieldError {
	var found []FieldError
	v := checker{found: &found}
	if c.Rate.IsZero() && c.CostRate.IsZero() && (c.PerKey == nil || c.PerKey.Rate.IsZero() && c.PerKey.CostRate.IsZero()) {
		found = append(found, FieldError{Problem: "a queue needs a rate or a cost_rate, of its own or under per_key, such as rate: 50/s"})
	}
	v.rate("rate", c.Rate)
	v.rate("cost_rate", c.CostRate)
	v.count("burst", c.Burst, 1)
	if c.MaxCost < 0 || c.MaxCost > maxCost {
		v.fail("max_cost", fmt.Sprintf("must be from 1 to %d", maxCost))
	}
	v.count("capacity", c.Capacity, 1)
	v.count("park_capacity", c.ParkCapacity, 0)
	v.count("max_in_flight", c.MaxInFlight, 1)
	if c.MaxBytes < 1 {
		v.fail("max_bytes", "must be above zero")
	}
	if c.MaxBody < 1 || c.MaxBody > maxMaxBody {
		v.fail("max_body", "must be from 1 byte to "+units.FormatSize(maxMaxBody))
	}
	v.duration("lease", c.Lease, time.Millisecond)
	v.duration("ttl", c.TTL, 0)

	retry := v.in("retry")
	retry.count("attempts", c.Retry.Attempts, 1)
	retry.duration("backoff", c.Retry.Backoff, 0)
	retry.duration("max_backoff", c.Retry.MaxBackoff, c.Retry.Backoff)
	retry.duration("give_up_after", c.Retry.GiveUpAfter, 0)

	keep := v.in("keep")
	keep.duration("finished", c.Keep.Finished, 0)
	keep.count("finished_count", c.Keep.FinishedCount, 0)
	keep.duration("dead", c.Keep.Dead, 0)
	keep.duration("idempotency", c.Keep.Idempotency, 0)
	keep.count("idempotency_count", c.Keep.IdempotencyCount, 0)

	v.budgets(c.Budgets)
	if c.PerKey != nil {
		v.in("per_key").keyLimits(c.PerKey.KeyLimits)
		overrides := v.in("per_key").in("overrides")
		for _, key := range slices.Sorted(maps.Keys(c.PerKey.Overrides)) {
			if validateKey(key) != nil {
				overrides.fail(key, fmt.Sprintf("a key is UTF-8 text of up to %d bytes", maxKeyBytes))
			}
			overrides.in(key).keyLimits(c.PerKey.Overrides[key])
		}
	}
	return found
}

// A checker collects the problems under one path.
type checker struct {
	path  []string
	found *[]FieldError
}

func (v checker) in(field string) checker {
	return checker{path: append(slices.Clip(v.path), field), found: v.found}
}

func (v checker) fail(field, problem string) {
	*v.found = append(*v.found, FieldError{Path: v.in(field).path, Problem: problem})
}

func (v checker) count(field string, n, least int) {
	if n < least || n > maxCount {
		v.fail(field, fmt.Sprintf("must be from %d to %d, not %d", least, maxCount, n))
	}
}

func (v checker) duration(field string, d, least time.Duration) {
	if d < least || d > units.MaxDuration {
		v.fail(field, fmt.Sprintf("must be from %s to %s, not %s",
			units.FormatDuration(least), units.FormatDuration(units.MaxDuration), units.FormatDuration(d)))
	}
}

func (v checker) rate(field string, r algorithms.Rate) {
	if !r.IsZero() && (r.N <= 0 || r.Period <= 0) {
		v.fail(field, "must be above zero; to stop the outflow, pause the queue or the key")
	}
}

func (v checker) keyLimits(l KeyLimits) {
	v.rate("rate", l.Rate)
	v.rate("cost_rate", l.CostRate)
	if l.Burst != 0 {
		v.count("burst", l.Burst, 1)
	}
	if l.Capacity != 0 {
		v.count("capacity", l.Capacity, 1)
	}
	if l.ParkCapacity != nil {
		v.count("park_capacity", *l.ParkCapacity, 0)
	}
	if l.MaxInFlight != 0 {
		v.count("max_in_flight", l.MaxInFlight, 1)
	}
	if inRange := l.Weight >= minWeight && l.Weight <= maxWeight; l.Weight != 0 && !inRange {
		v.fail("weight", fmt.Sprintf("must be from %v to %d", minWeight, maxWeight))
	}
}
