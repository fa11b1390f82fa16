package algorithms

import (
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/units"
)

// An Algorithm is a way to hold a rate, named as in a configuration file.
type Algorithm string

// The algorithms.
const (
	TokenBucket    Algorithm = "token_bucket"    // up to Burst at once, then the rate
	LeakyBucket    Algorithm = "leaky_bucket"    // up to Burst in line, each told how long to wait
	FixedWindow    Algorithm = "fixed_window"    // N in each period, counted from the Unix epoch
	SlidingLog     Algorithm = "sliding_log"     // N in any period, exactly
	SlidingCounter Algorithm = "sliding_counter" // N in any period, estimated from a few counts
)

// A Refill says when a token bucket regains its tokens.
type Refill string

// The refills.
const (
	RefillSmooth   Refill = "smooth"   // continuously
	RefillInterval Refill = "interval" // N at each window's start
)

// Config describes a limit. Only Rate is required.
type Config struct {
	Algorithm Algorithm // default TokenBucket
	// Rate has a period from 1ms to 366 days. An N of 0 denies every check, to
	// be tried again after the period.
	Rate        Rate
	Burst       int64         // the size of a bucket; default N
	Refill      Refill        // of a TokenBucket; default RefillSmooth
	Slices      int           // of a SlidingCounter's period, up to 60; default 1
	CountDenied bool          // in a window, attempts that this limit denied count too
	MinGap      time.Duration // least time between two allowed requests

	// Soft allows this many percent over the limit: at 10, a limit of 100 passes
	// 110. Like ElasticUpTo it makes a bucket larger, and not faster to refill.
	Soft float64
	// ElasticUpTo allows this many percent of the limit while the [Check]'s Pool
	// is under half used: at 300, a limit of 100 passes 300.
	ElasticUpTo float64
	// Shadow counts and reports as usual, but never makes a [Store] refuse a call.
	Shadow bool
}

const (
	maxPeriod  = 366 * units.Day
	maxSlices  = 60
	maxPercent = 100_000
	// maxRefillYears keeps the instant at which a bucket is full below 2^53 µs.
	maxRefillYears = 100
)

// A FieldError is an impossible value in a [Config].
type FieldError struct {
	Path    []string // the field as a configuration file names it, such as {"elastic", "up_to"}
	Problem string
}

func (e FieldError) Error() string { return strings.Join(e.Path, ".") + ": " + e.Problem }

// Problems returns every impossible value in c.
func (c Config) Problems() []FieldError {
	var found []FieldError
	require := func(ok bool, path, problem string) {
		if !ok {
			found = append(found, FieldError{strings.Split(path, "."), problem})
		}
	}
	kind := c.kind()
	require(kind != 0, "algorithm", fmt.Sprintf(
		"must be token_bucket, leaky_bucket, fixed_window, sliding_log or sliding_counter, not %.40q", c.Algorithm))
	if require(!c.Rate.IsZero(), "rate", "a limit needs a rate, such as 100/min"); !c.Rate.IsZero() {
		require(c.Rate.N >= 0 && c.Rate.N <= meter.MaxCount, "rate", fmt.Sprintf("must have a number from 0 to %d", int64(meter.MaxCount)))
		require(c.Rate.Period >= time.Millisecond && c.Rate.Period <= maxPeriod, "rate",
			"must have a period from 1ms to 366d, not "+units.FormatDuration(c.Rate.Period))
		require(c.Rate.Period%time.Microsecond == 0, "rate", "must have a period of whole microseconds")
	}
	require(c.Burst >= 0 && c.Burst <= meter.MaxCount, "burst", fmt.Sprintf("must be from 1 to %d, not %d", int64(meter.MaxCount), c.Burst))
	require(c.Refill == "" || c.Refill == RefillSmooth || c.Refill == RefillInterval, "refill",
		fmt.Sprintf("must be smooth or interval, not %.40q", c.Refill))
	require(c.Slices >= 0 && c.Slices <= maxSlices, "slices", fmt.Sprintf("must be from 1 to %d, not %d", maxSlices, c.Slices))
	require(c.MinGap >= 0 && c.MinGap <= maxPeriod, "min_gap", "must be from 0s to 366d, not "+units.FormatDuration(c.MinGap))
	require(c.Soft >= 0 && c.Soft <= maxPercent, "soft", fmt.Sprintf("must be from 0%% to %d%%, not %v%%", maxPercent, c.Soft))
	require(c.ElasticUpTo == 0 || c.ElasticUpTo > 100 && c.ElasticUpTo <= maxPercent, "elastic.up_to",
		fmt.Sprintf("must be above 100%%, which is the limit itself, and at most %d%%, not %v%%", maxPercent, c.ElasticUpTo))

	isBucket := kind.Family() == meter.Smooth.Family()
	if kind != 0 {
		require(isBucket || c.Burst == 0 || c.Burst == c.Rate.N, "burst", "is for token_bucket and leaky_bucket: a window's size is the number in its rate")
		require(kind == meter.Interval || c.Refill != RefillInterval, "refill", "is for token_bucket only")
		require(kind == meter.Sliced || c.Slices <= 1, "slices", "is for sliding_counter only")
		require(!isBucket || !c.CountDenied, "count_denied", "is for fixed_window, sliding_log and sliding_counter only")
	}
	if found != nil || c.Rate.N == 0 {
		return found
	}

	r := c.rule()
	for _, ceiling := range []struct {
		path  string
		units int64
	}{{"burst", r.Size}, {"soft", r.Soft}, {"elastic.up_to", r.Top}} {
		require(ceiling.units <= meter.MaxCount, ceiling.path, fmt.Sprintf("takes the limit past %d", int64(meter.MaxCount)))
		refill, _ := meter.MulDiv(ceiling.units, r.Period, 0, r.N)
		require(!isBucket || refill <= maxRefillYears*maxPeriod.Microseconds(), ceiling.path,
			fmt.Sprintf("makes a bucket that takes over %d years to refill at %s", maxRefillYears, c.Rate))
		if found != nil {
			break
		}
	}
	return found
}

// kind is 0 if the algorithm is unknown.
func (c Config) kind() meter.Kind {
	switch c.Algorithm {
	case "", TokenBucket:
		if c.Refill == RefillInterval {
			return meter.Interval
		}
		return meter.Smooth
	case LeakyBucket:
		return meter.Leaky
	case FixedWindow:
		return meter.Fixed
	case SlidingLog:
		return meter.Log
	case SlidingCounter:
		return meter.Sliced
	}
	return 0
}

func (c Config) rule() meter.Rule {
	size := c.Rate.N
	if c.Burst != 0 && size != 0 {
		size = c.Burst
	}
	soft := size + percentOf(size, c.Soft)
	return meter.Rule{
		Kind:        c.kind(),
		CountDenied: c.CountDenied,
		Shadow:      c.Shadow,
		N:           c.Rate.N,
		Period:      c.Rate.Period.Microseconds(),
		Slices:      int64(max(c.Slices, 1)),
		Gap:         (c.MinGap + time.Microsecond - 1).Microseconds(),
		Size:        size,
		Soft:        soft,
		Top:         max(soft, percentOf(size, c.ElasticUpTo)),
	}
}

// percentOf takes the percentage to four decimal places, and rounds down.
func percentOf(n int64, percent float64) int64 {
	share, _ := meter.MulDiv(n, int64(math.Round(percent*1e4)), 0, 1e6)
	return share
}
