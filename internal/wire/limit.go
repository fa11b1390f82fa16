package wire

import (
	"unicode/utf8"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

// MaxKeyBytes bounds the key of a check, like that of a job.
const MaxKeyBytes = 256

// CheckKey refuses what cannot be a key.
func CheckKey(key string) error {
	if len(key) > MaxKeyBytes || !utf8.ValidString(key) {
		return (&queue.Submission{Key: key}).Validate() // which says why
	}
	return nil
}

// LimitsResponse lists the limits, by name.
type LimitsResponse struct {
	Node   string  `json:"node"` // whose counts these are
	Limits []Limit `json:"limits"`
}

// Limit is a limit's settings, and what one node has seen of it.
type Limit struct {
	Name string `json:"name"`
	LimitRule
	Unit         string               `json:"unit"`
	OnStoreError string               `json:"on_store_error"`
	Consistency  string               `json:"consistency"`
	SyncEvery    string               `json:"sync_every,omitzero"`
	Store        string               `json:"store"` // memory or redis
	Overrides    map[string]LimitRule `json:"overrides,omitzero"`
	Counts       LimitCounts          `json:"counts"`
	MostLimited  []LimitedKey         `json:"most_limited"`
}

// LimitRule is the settings that an override may change.
type LimitRule struct {
	Unlimited   bool                 `json:"unlimited,omitzero"`
	Algorithm   algorithms.Algorithm `json:"algorithm,omitzero"`
	Rate        string               `json:"rate,omitzero"`
	Burst       int64                `json:"burst,omitzero"`
	Refill      algorithms.Refill    `json:"refill,omitzero"`
	Slices      int                  `json:"slices,omitzero"`
	CountDenied bool                 `json:"count_denied,omitzero"`
	MinGap      string               `json:"min_gap,omitzero"`
	SoftPercent float64              `json:"soft_percent,omitzero"`
	Elastic     *Elastic             `json:"elastic,omitzero"`
	Mode        string               `json:"mode,omitzero"`
}

// Elastic says how far a limit stretches while its pool is under half used.
type Elastic struct {
	Pool        string  `json:"pool"`
	UpToPercent float64 `json:"up_to_percent"`
}

// LimitCounts are the checks that a node has answered since it started.
type LimitCounts struct {
	Allowed     int64 `json:"allowed"`
	Denied      int64 `json:"denied"`
	WouldDeny   int64 `json:"would_deny"`
	Over        int64 `json:"over"`
	StoreErrors int64 `json:"store_errors"`
}

// LimitedKey is a key that was lately denied at least so many times, or under a shadow would have been.
type LimitedKey struct {
	Key    string `json:"key"`
	Denied int64  `json:"denied"`
}

// ResetRequest names the key that starts afresh. The empty key must be spelt out.
type ResetRequest struct {
	Key *string `json:"key"`
}

// ResetResponse names the counter that was reset.
type ResetResponse struct {
	Limit string `json:"limit"`
	Key   string `json:"key"`
}
