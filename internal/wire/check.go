package wire

import (
	"strconv"

	"github.com/sluice/sluice/queue"
)

// CheckRequest asks several limits at once.
type CheckRequest struct {
	Checks []CheckEntry `json:"checks"`
}

// CheckEntry is a [Check] in JSON, where no cost means 1.
type CheckEntry struct {
	Limit string `json:"limit"`
	Key   string `json:"key,omitzero"`
	Cost  *int64 `json:"cost,omitzero"`
}

// A Check asks for Cost units of a limit under a key.
type Check struct {
	Limit, Key string
	Cost       int64
}

// Validate returns a [queue.ErrInvalid] if no limit would take c.
func (c *Check) Validate() error {
	switch {
	case c.Limit == "":
		return queue.ErrInvalid.Withf("a check must name its limit")
	case c.Cost < 0:
		return queue.ErrInvalid.Withf("cost must be a whole number from 0, not %d", c.Cost)
	}
	return CheckKey(c.Key)
}

// CheckResponse answers a [CheckRequest], with a result for each check in order.
type CheckResponse struct {
	Allowed bool          `json:"allowed"`
	Results []CheckResult `json:"results"`
	Refused
}

// CheckResult is one limit's answer. Its times are rounded up.
type CheckResult struct {
	Limit        string `json:"limit"`
	Allowed      bool   `json:"allowed"`
	Remaining    int64  `json:"remaining"`
	RetryAfterMS int64  `json:"retry_after_ms"`
	ResetMS      int64  `json:"reset_ms"`
	DelayMS      int64  `json:"delay_ms"`
	Over         bool   `json:"over,omitzero"`
	WouldDeny    bool   `json:"would_deny,omitzero"`
	Unlimited    bool   `json:"unlimited,omitzero"`
	Degraded     bool   `json:"degraded,omitzero"`
	Reason       string `json:"reason,omitzero"` // set if it is degraded because memory has no room for the key
}

// ParseChecks reads a [CheckRequest], and appends its valid checks to into.
func ParseChecks(data []byte, into []Check) ([]Check, error) {
	checks, plain := scanChecks(data, into)
	if !plain {
		var err error
		if checks, err = decodeChecks(data, into); err != nil {
			return into, err
		}
	}
	for i := range checks {
		if err := checks[i].Validate(); err != nil {
			return into, err
		}
	}
	return checks, nil
}

func decodeChecks(data []byte, checks []Check) ([]Check, error) {
	var request CheckRequest
	switch err := ParseRequest(data, &request); {
	case err != nil:
		return nil, err
	case request.Checks == nil:
		return nil, queue.ErrInvalid.Withf(`checks is missing: send {"checks": [{"limit": "...", "key": "..."}]}`)
	}
	for _, entry := range request.Checks {
		c := Check{Limit: entry.Limit, Key: entry.Key, Cost: 1}
		if entry.Cost != nil {
			c.Cost = *entry.Cost
		}
		checks = append(checks, c)
	}
	return checks, nil
}

// Append writes a verdict as [Marshal] would, without reflection. It must hold
// no refusal, and the names of its limits must pass [CheckName].
func (r *CheckResponse) Append(out []byte) []byte {
	out = append(strconv.AppendBool(append(out, `{"allowed":`...), r.Allowed), `,"results":[`...)
	for i := range r.Results {
		if i > 0 {
			out = append(out, ',')
		}
		out = r.Results[i].append(out)
	}
	return append(out, "]}\n"...)
}

func (r *CheckResult) append(out []byte) []byte {
	out = append(append(out, `{"limit":"`...), r.Limit...)
	out = strconv.AppendBool(append(out, `","allowed":`...), r.Allowed)
	out = strconv.AppendInt(append(out, `,"remaining":`...), r.Remaining, 10)
	out = strconv.AppendInt(append(out, `,"retry_after_ms":`...), r.RetryAfterMS, 10)
	out = strconv.AppendInt(append(out, `,"reset_ms":`...), r.ResetMS, 10)
	out = strconv.AppendInt(append(out, `,"delay_ms":`...), r.DelayMS, 10)
	mark := func(set bool, member string) {
		if set {
			out = append(out, member...)
		}
	}
	mark(r.Over, `,"over":true`)
	mark(r.WouldDeny, `,"would_deny":true`)
	mark(r.Unlimited, `,"unlimited":true`)
	mark(r.Degraded, `,"degraded":true`)
	if r.Reason != "" {
		w := writer{out: out}
		out = w.name("reason").text(r.Reason).out
	}
	return append(out, '}')
}
