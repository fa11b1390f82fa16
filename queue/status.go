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

// Totals count what a queue did between two instants. They start afresh when a
// node comes to own the queue, so two readings compare only if Since is the same.
type Totals struct {
	Since time.Time `json:"since"`
	At    time.Time `json:"at"`

	Accepted     uint64  `json:"accepted"`
	Refused      uint64  `json:"refused"`  // by the queue itself, not by the limits at its door
	Released     uint64  `json:"released"` // retries included
	ReleasedCost float64 `json:"released_cost"`
	Done         uint64  `json:"done"`
	Dead         uint64  `json:"dead"`
	Expired      uint64  `json:"expired"`
	Cancelled    uint64  `json:"cancelled"`
}

// Status describes a queue at one instant. Rates are those in force.
type Status struct {
	Name       string     `json:"name"`
	Paused     bool       `json:"paused"`
	Counts     Counts     `json:"counts"`
	Bottleneck Bottleneck `json:"bottleneck"`
	Keys       int        `json:"keys"` // those with a job that has not ended
	// DrainMS is how long the rates of the queue and its keys take to let out
	// the queued and parked jobs, if nothing else holds them. It is 0 while paused.
	DrainMS int64  `json:"drain_ms,omitzero"`
	Totals  Totals `json:"totals,omitzero"`

	Rate         algorithms.Rate `json:"rate,omitzero"`
	Burst        int             `json:"burst"`
	CostRate     algorithms.Rate `json:"cost_rate,omitzero"`
	Override     Override        `json:"override,omitzero"`
	Budgets      []string        `json:"budgets,omitzero"` // the limits that its jobs spend
	MaxInFlight  int             `json:"max_in_flight"`
	Capacity     int             `json:"capacity"`
	ParkCapacity int             `json:"park_capacity"`
	Bytes        int64           `json:"bytes"` // counted against MaxBytes
	MaxBytes     int64           `json:"max_bytes"`
	LogBytes     int64           `json:"log_bytes"` // the size of the queue's stream

	// Source is set while the queue's source holds messages back for lack of room.
	Source SourceStatus `json:"source,omitzero"`

	// Owner names the node that serves the queue, if one does.
	Owner string `json:"owner,omitzero"`
	// Problem says why the queue cannot accept a job now, if it cannot.
	Problem string `json:"problem,omitzero"`
}

// SourceStatus says what a queue's source leaves waiting in its stream.
type SourceStatus struct {
	// HeldKeys is how many keys have no room, and Keys names the first few of them.
	HeldKeys int       `json:"held_keys,omitzero"`
	Keys     []HeldKey `json:"keys,omitzero"`
	// Waiting says why no key's messages are taken, if that is so.
	Waiting string `json:"waiting,omitzero"`
}

// A HeldKey is a key whose messages wait in a source's stream.
type HeldKey struct {
	Key      string `json:"key"`
	Messages int    `json:"messages"` // those that the source has come to so far
	Reason   string `json:"reason"`
}

// KeyStatus describes one key of a queue. Rates are those in force.
type KeyStatus struct {
	Key        string     `json:"key"`
	Paused     bool       `json:"paused"`
	Counts     Counts     `json:"counts"`
	Bottleneck Bottleneck `json:"bottleneck"`
	DrainMS    int64      `json:"drain_ms,omitzero"` // as in [Status], with the queue to itself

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
	BottleneckKeyFailing   Bottleneck = "key_failing" // of a queue: only keys whose deliveries fail have jobs waiting
	BottleneckThrottled    Bottleneck = "throttled"
	BottleneckUpstreamDown Bottleneck = "upstream_down" // deliveries fail, and only probes are sent
	BottleneckRecovering   Bottleneck = "recovering"    // the rate is climbing back after a push-back or an outage
	BottleneckUnavailable  Bottleneck = "unavailable"
)
