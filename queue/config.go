package queue

import (
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/units"
)

// Config describes one queue. Start from [DefaultConfig] and set a rate.
type Config struct {
	Rate     algorithms.Rate // jobs leaving
	Burst    int             // jobs that may leave at once after a quiet time
	CostRate algorithms.Rate // units of cost leaving
	// MaxCost is the largest cost accepted. Zero means what the job's cost rate
	// lets out in a minute, or in its own period if that is longer.
	MaxCost int64

	Capacity     int   // the bucket: jobs in state Queued
	Deferrable   bool  // whether a job that does not say is parked when the bucket is full
	ParkCapacity int   // parked and delayed jobs; retries are not counted
	MaxBytes     int64 // all payloads, results and errors held
	MaxBody      int64 // one body or result
	MaxInFlight  int   // jobs in state Active

	Lease time.Duration
	TTL   time.Duration // for a job that names none; zero means never
	Retry Retry
	Keep  Keep

	// PerKey limits each key. Without it keys still take turns.
	PerKey *PerKey
	// Budgets are spent as a job leaves, all or none.
	Budgets []Budget
	// Delivery says how jobs reach whoever works on them.
	Delivery Delivery
}

// Retry says how often and how soon a failed job is tried again.
type Retry struct {
	Attempts   int           // the first included
	Backoff    time.Duration // doubles with each attempt, with jitter
	MaxBackoff time.Duration
	// GiveUpAfter makes a job dead that is not done this long after it first came
	// due. Time in which its queue or its key is paused does not count. Zero means never.
	GiveUpAfter time.Duration
}

// Keep says how long ended jobs and idempotency keys are remembered. Past a
// count, the oldest is forgotten early.
type Keep struct {
	Finished         time.Duration // done, expired and cancelled jobs
	FinishedCount    int
	Dead             time.Duration
	Idempotency      time.Duration
	IdempotencyCount int
}

// PerKey holds the limits that apply to each key of a queue.
type PerKey struct {
	KeyLimits
	// Ordered releases one job of a key at a time, and a retry holds its key.
	Ordered bool
	// Overrides gives named keys their own limits. What one leaves unset is
	// taken from KeyLimits.
	Overrides map[string]KeyLimits
}

// KeyLimits limits one key. A zero field is unset: no rate, a burst and weight
// of 1, and half of the queue's capacities and MaxInFlight.
type KeyLimits struct {
	Rate         algorithms.Rate
	Burst        int
	CostRate     algorithms.Rate
	Weight       float64 // the key's share of turns, relative to the others'
	Capacity     int
	ParkCapacity *int
	MaxInFlight  int
}

// DefaultConfig returns the defaults. They lack only a rate.
func DefaultConfig() Config {
	return Config{
		Burst:        1,
		Capacity:     10_000,
		ParkCapacity: 1_000_000,
		MaxBytes:     units.GiB,
		MaxBody:      512 * units.KiB,
		MaxInFlight:  10_000,
		Lease:        30 * time.Second,
		Retry:        Retry{Attempts: 5, Backoff: time.Second, MaxBackoff: 10 * time.Minute},
		Keep: Keep{
			Finished: time.Hour, FinishedCount: 100_000,
			Dead:        14 * units.Day,
			Idempotency: units.Day, IdempotencyCount: 1_000_000,
		},
	}
}
