package wire

import (
	"encoding/json"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// How long a request may wait: for a job to pull, or for a result.
const (
	DefaultPullWait = 20 * time.Second
	MaxWait         = 5 * time.Minute
)

// PullRequest asks for up to Max jobs, as soon as one is due.
type PullRequest struct {
	Max  *int   `json:"max,omitzero"`
	Wait string `json:"wait,omitzero"`
}

// Parse applies the defaults and the limits.
func (r PullRequest) Parse() (most int, wait time.Duration, err error) {
	most, wait = 1, DefaultPullWait
	if r.Max != nil {
		if most = *r.Max; most < 1 || most > MaxBatch {
			return 0, 0, queue.ErrInvalid.Withf("max must be from 1 to %d, not %d", MaxBatch, most)
		}
	}
	if r.Wait != "" {
		if wait, err = parseDuration("wait", r.Wait); err == nil && wait > MaxWait {
			err = queue.ErrInvalid.Withf("wait must be at most %s", units.FormatDuration(MaxWait))
		}
	}
	return most, wait, err
}

// PullResponse holds the jobs leased, or none if the wait passed.
type PullResponse struct {
	Jobs []*Job `json:"jobs"`
	Refused
}

// SettleRequest settles up to [MaxBatch] leases.
type SettleRequest struct {
	Settlements []Settlement `json:"settlements"`
}

// SettleResponse answers each settlement, in order.
type SettleResponse struct {
	Results []Settled `json:"results"`
	Refused
}

// Settled is either OK or a refusal.
type Settled struct {
	OK bool `json:"ok,omitzero"`
	Refused
}

// Settlement is a [queue.Settlement] in JSON. Its values are parsed after the
// request is, so that a bad one refuses only its own settlement.
type Settlement struct {
	Lease        string          `json:"lease"`
	Outcome      string          `json:"outcome"`
	After        string          `json:"after,omitzero"`
	Result       json.RawMessage `json:"result,omitzero" wire:"payload"`
	ResultBase64 *string         `json:"result_base64,omitzero" wire:"payload"`
	Error        string          `json:"error,omitzero" wire:"payload"`
}

// SettlementOf converts s, which must be valid.
func SettlementOf(s *queue.Settlement) Settlement {
	out := Settlement{Lease: s.Lease, Outcome: s.Outcome.String(), After: formatDuration(s.After), Error: s.Error}
	out.Result, out.ResultBase64 = formatBytes(s.Result)
	return out
}

// Parse is the inverse of [SettlementOf].
func (s *Settlement) Parse() (queue.Settlement, error) {
	out := queue.Settlement{Lease: s.Lease, Error: s.Error}
	var errs [3]error
	errs[0] = out.Outcome.UnmarshalText([]byte(s.Outcome))
	out.After, errs[1] = parseDuration("after", s.After)
	result := s.Result
	if string(result) == "null" { // how most languages write "no result"
		result = nil
	}
	out.Result, errs[2] = parseBytes("result", result, s.ResultBase64)
	return out, first(errs[:])
}
