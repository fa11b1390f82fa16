package queue

import (
	"time"

	"github.com/sluice/sluice/algorithms"
)

// Counts are the jobs that a queue or a key holds, by state.
type Counts struct {
	Queued    int `json:"queued"`
	Parked    int `json:"parked"`
	Scheduled int `json:"scheduled"`
	Active    int `json:"active"`
	Dead      int `json:"dead"`
}

// Status describes a queue at one instant. Rates are those in force.
type Status struct {
	Name       string     `json:"name"`
	Paused     bool       `json:"paused"`
	Counts     Counts     `json:"counts"`
	Bottleneck Bottleneck `json:"bottleneck"`

	Rate         algorithms.Rate `json:"rate,omitzero"`
	Burst        int             `json:"burst"`
	CostRate     algorithms.Rate `json:"cost_rate,omitzero"`
	Override     Override        `json:"override,omitzero"`
	Capacity     int             `json:"capacity"`
	ParkCapacity int             `json:"park_capacity"`
	Bytes        int64           `json:"bytes"` // counted against MaxBytes
	MaxBytes     int64           `json:"max_bytes"`
	LogBytes     int64           `json:"log_bytes"` // the size of the queue's stream

	// Owner names the node that serves the queue, if one does.
	Owner string `json:"owner,omitzero"`
	// Problem says why the queue cannot accept a job now, if it cannot.
	Problem string `json:"problem,omitzero"`
}

// KeyStatus describes one key of a queue. Rates are those in force.
type KeyStatus struct {
	Key        string     `json:"key"`
	Paused     bool       `json:"paused"`
	Counts     Counts     `json:"counts"`
	Bottleneck Bottleneck `json:"bottleneck"`

	Rate         algorithms.Rate `json:"rate,omitzero"`
	Burst        int             `json:"burst"`
	CostRate     algorithms.Rate `json:"cost_rate,omitzero"`
	Weight       float64         `json:"weight"`
	Override     Override        `json:"override,omitzero"`
	RestingUntil time.Time       `json:"resting_until,omitzero"` // after a throttled settlement
}

// A Bottleneck is what keeps waiting jobs from leaving.
type Bottleneck string

// The bottlenecks.
const (
	BottleneckNone         Bottleneck = "none" // no job is due
	BottleneckPaused       Bottleneck = "paused"
	BottleneckNoConsumers  Bottleneck = "no_consumers"
	BottleneckConsumers    Bottleneck = "consumers" // they take less than the pace allows
	BottleneckRate         Bottleneck = "rate"
	BottleneckCostRate     Bottleneck = "cost_rate"
	BottleneckBudget       Bottleneck = "budget" // one is used up, or cannot be checked
	BottleneckInFlight     Bottleneck = "in_flight"
	BottleneckKeyPaused    Bottleneck = "key_paused"
	BottleneckKeyRate      Bottleneck = "key_rate" // a key's rate or cost rate
	BottleneckKeyInFlight  Bottleneck = "key_in_flight"
	BottleneckThrottled    Bottleneck = "throttled"
	BottleneckUpstreamDown Bottleneck = "upstream_down" // deliveries fail, and only probes are sent
	BottleneckRecovering   Bottleneck = "recovering"    // the rate is climbing back after a push-back or an outage
	BottleneckUnavailable  Bottleneck = "unavailable"
)
