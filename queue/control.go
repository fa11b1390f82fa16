package queue

import "github.com/sluice/sluice/algorithms"

// A Target is the whole queue or one key of it.
type Target struct {
	Key *string // nil for the queue; the empty key is a key
}

// Validate returns an [ErrInvalid] if no job could have the key.
func (t Target) Validate() error {
	if t.Key == nil {
		return nil
	}
	return validateKey(*t.Key)
}

// A Scope selects the jobs that match all of its set fields. The zero Scope
// selects every job.
type Scope struct {
	IDs   []string // nil for any; an empty list selects nothing
	Key   *string
	State State
}

// An Override is stored with a queue or a key, and wins over the configuration
// until it is cleared. A zero field is unset.
type Override struct {
	Rate     algorithms.Rate `json:"rate,omitzero"`
	Burst    int             `json:"burst,omitzero"`
	CostRate algorithms.Rate `json:"cost_rate,omitzero"`
	Weight   float64         `json:"weight,omitzero"` // keys only
}

// Validate returns an [ErrInvalid] that names the first impossible value.
func (o Override) Validate() error {
	var found []FieldError
	checker{found: &found}.keyLimits(KeyLimits{Rate: o.Rate, Burst: o.Burst, CostRate: o.CostRate, Weight: o.Weight})
	if len(found) > 0 {
		return ErrInvalid.Withf("%v", found[0])
	}
	return nil
}
