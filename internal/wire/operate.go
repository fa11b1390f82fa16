package wire

import (
	"github.com/sluice/sluice/queue"
)

// QueueList is every queue of a node.
type QueueList struct {
	Queues []queue.Status `json:"queues"`
}

// JobPage is a part of a queue's jobs. Cursor is absent after the last.
type JobPage struct {
	Jobs   []*Job `json:"jobs"`
	Cursor string `json:"cursor,omitzero"`
}

// KeyPage is a part of a queue's keys. Cursor is absent after the last.
type KeyPage struct {
	Keys   []queue.KeyStatus `json:"keys"`
	Cursor string            `json:"cursor,omitzero"`
}

// TargetRequest names a key or, with none, the whole queue.
type TargetRequest struct {
	Key *string `json:"key,omitzero"`
}

// ScopeRequest selects jobs to purge or replay. Its fields narrow each other.
type ScopeRequest struct {
	IDs   []string    `json:"ids,omitzero"`
	Key   *string     `json:"key,omitzero"`
	State queue.State `json:"state,omitzero"`
	All   bool        `json:"all,omitzero"`
}

// Parse refuses a request that selects everything without saying so.
func (r *ScopeRequest) Parse() (queue.Scope, error) {
	scope := queue.Scope{IDs: r.IDs, Key: r.Key, State: r.State}
	switch narrowed := r.IDs != nil || r.Key != nil || r.State != 0; {
	case !narrowed && !r.All:
		return scope, queue.ErrInvalid.Withf(`a scope is required: give ids, key or state, or {"all": true}`)
	case narrowed && r.All:
		return scope, queue.ErrInvalid.Withf("all cannot be given together with ids, key or state")
	}
	return scope, queue.Target{Key: r.Key}.Validate()
}

// Purged answers a purge.
type Purged struct {
	Cancelled int `json:"cancelled"`
}

// Replayed answers a replay.
type Replayed struct {
	Replayed int `json:"replayed"`
}

// OverrideRequest sets the given fields of an override. Clear first drops what was set before.
type OverrideRequest struct {
	TargetRequest
	Rate     *string  `json:"rate,omitzero"`
	Burst    *int     `json:"burst,omitzero"`
	CostRate *string  `json:"cost_rate,omitzero"`
	Weight   *float64 `json:"weight,omitzero"`
	Clear    bool     `json:"clear,omitzero"`
}

// Parse refuses a zero, which a [queue.Override] would take for "not given".
func (r *OverrideRequest) Parse() (queue.Override, error) {
	var o queue.Override
	var errs [4]error
	o.Rate, errs[0] = parseRate("rate", r.Rate)
	o.Burst, errs[1] = aboveZero("burst", r.Burst)
	o.CostRate, errs[2] = parseRate("cost_rate", r.CostRate)
	o.Weight, errs[3] = aboveZero("weight", r.Weight)
	if err := first(errs[:]); err != nil {
		return o, err
	}
	if o == (queue.Override{}) && !r.Clear {
		return o, queue.ErrInvalid.Withf(`give a rate, burst, cost_rate or weight, or {"clear": true}`)
	}
	return o, nil
}
