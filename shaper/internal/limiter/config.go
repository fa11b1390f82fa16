package limiter

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
)

// Bounds and default of [Config.SyncEvery].
const (
	DefaultSyncEvery = 100 * time.Millisecond
	minSyncEvery     = 10 * time.Millisecond
	maxSyncEvery     = time.Minute
)

// A Fallback is how a limit answers while its store cannot.
type Fallback string

// The fallbacks.
const (
	Local Fallback = "local" // hold this node's share of the limit, in memory
	Allow Fallback = "allow"
	Deny  Fallback = "deny"
)

// Config describes a named limit. Only Rate is required.
type Config struct {
	algorithms.Config
	// Pool names the limit on which ElasticUpTo depends. Its counter is the one
	// under the empty key, which a check of this limit reads and does not spend.
	Pool         string
	PerRequest   bool     // a check counts 1, whatever its cost
	OnStoreError Fallback // default Local
	// SyncEvery, if set, makes the limit eventually consistent: it is decided
	// from memory, and reconciled with the shared store this often.
	SyncEvery time.Duration
	Overrides map[string]Override
	// Budget says that a queue spends the limit. Spend and Check then share it fairly.
	Budget bool
	// Mask, if set, hides the credentials in keys.
	Mask Mask
}

// A Mask is plain data, so that two of them can be compared.
type Mask interface {
	// Apply gives the key under which a key is counted and shown. It must leave the
	// empty key and its own results as they are.
	Apply(key string) string
}

// An Override is the whole limit of one key. It inherits nothing.
type Override struct {
	algorithms.Config
	Unlimited bool
}

// Problems returns every impossible value in c. Whether its Pool exists is for
// the caller to see. An override is examined only once the limit itself is
// sound, as it would repeat the faults that it was copied from.
func (c *Config) Problems() []algorithms.FieldError {
	found := c.problemsOf(&c.Config)
	require := func(ok bool, problem string, path ...string) {
		if !ok {
			found = append(found, algorithms.FieldError{Path: path, Problem: problem})
		}
	}
	require(c.Pool == "" || c.ElasticUpTo != 0, "is missing: say how far the limit may stretch, such as 300%", "elastic", "up_to")
	require(slices.Contains([]Fallback{"", Local, Allow, Deny}, c.OnStoreError),
		fmt.Sprintf("must be local, allow or deny, not %.40q", c.OnStoreError), "on_store_error")
	require(c.SyncEvery == 0 || c.SyncEvery >= minSyncEvery && c.SyncEvery <= maxSyncEvery, fmt.Sprintf("must be from %s to %s, not %s",
		units.FormatDuration(minSyncEvery), units.FormatDuration(maxSyncEvery), units.FormatDuration(c.SyncEvery)), "sync_every")
	if found != nil {
		return found
	}
	for _, key := range slices.Sorted(maps.Keys(c.Overrides)) {
		require(wire.CheckKey(key) == nil, fmt.Sprintf("a key is UTF-8 text of up to %d bytes", wire.MaxKeyBytes), "overrides", key)
		if override := c.Overrides[key]; !override.Unlimited {
			for _, p := range c.problemsOf(&override.Config) {
				require(false, p.Problem, append([]string{"overrides", key}, p.Path...)...)
			}
		}
	}
	return found
}

// problemsOf examines the limit's own numbers, or those of an override.
func (c *Config) problemsOf(a *algorithms.Config) []algorithms.FieldError {
	found := a.Problems()
	refuse := func(faulty bool, problem string, path ...string) {
		if faulty {
			found = append(found, algorithms.FieldError{Path: path, Problem: problem})
		}
	}
	refuse(a.ElasticUpTo != 0 && c.Pool == "", "is missing: name the limit that has room to lend", "elastic", "pool")
	if c.SyncEvery != 0 {
		const strictOnly = "needs consistency: strict, because it depends on what other nodes did a moment ago"
		refuse(a.MinGap != 0, strictOnly, "min_gap")
		refuse(a.CountDenied, strictOnly, "count_denied")
		refuse(a.ElasticUpTo != 0, strictOnly, "elastic")
	}
	return found
}
