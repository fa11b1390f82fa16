package forecast

import (
	"math"
	"strconv"
	"time"

	"github.com/sluice/sluice/internal/trace"
	"github.com/sluice/sluice/internal/units"
)

// A Report is the figures of one simulation. It has the verdicts of a limit or those of a queue.
type Report struct {
	Limit    string `json:"limit,omitempty"`
	Queue    string `json:"queue,omitempty"`
	Rule     string `json:"rule"`
	Requests int    `json:"requests"`
	Keys     int    `json:"keys"`
	Duration Span   `json:"duration_ms"` // from the first request to the last
	*LimitVerdicts
	*QueueVerdicts
	Reasons   map[string]int `json:"reasons"`    // the refusals, by the code that the API gives
	Wait      Waits          `json:"wait"`       // of the requests that passed
	PeakDepth int            `json:"peak_depth"` // the most that waited at once
	Hardest   []KeyReport    `json:"hardest_hit"`
	trace.Unreadable
	Notes []string `json:"notes,omitempty"`

	outcomes [Dead + 1]int
	parked   int
	waits    []time.Duration // in order
	timeline timeline
}

// LimitVerdicts add up to the requests.
type LimitVerdicts struct {
	Algorithm string `json:"algorithm"`
	Allowed   int    `json:"allowed"`
	Denied    int    `json:"denied"`
	// PeakInPeriod is the most that one key passed in any time as long as the rate's period.
	PeakInPeriod int64 `json:"peak_in_period"`

	period time.Duration
}

// QueueVerdicts are Accepted and Refused, which add up to the requests, and what became of the accepted.
type QueueVerdicts struct {
	Accepted   int  `json:"accepted"`
	Parked     int  `json:"parked"` // as they came
	Refused    int  `json:"refused"`
	Released   int  `json:"released"`
	Expired    int  `json:"expired"`
	Dead       int  `json:"dead"`
	Stranded   int  `json:"stranded"`
	PeakParked int  `json:"peak_parked"`
	Drain      Span `json:"drain_ms"` // from the last request until no job waits
}

// Waits are from a request's arrival until it passes.
type Waits struct {
	P50   Span `json:"p50_ms"`
	P99   Span `json:"p99_ms"`
	Worst Span `json:"worst_ms"`
}

// A KeyReport is how one key fared.
type KeyReport struct {
	Key       string `json:"key"`
	Requests  int    `json:"requests"`
	Lost      int    `json:"lost"` // requests that did not pass
	WorstWait Span   `json:"worst_wait_ms"`
}

// A Comparison is one limit under each algorithm.
type Comparison struct {
	Algorithms []*Report `json:"algorithms"`
}

// A Tuning is the answer to a search for the least value that meets a goal.
type Tuning struct {
	Field      string `json:"field"`
	Goal       string `json:"goal"`
	Met        bool   `json:"met"`
	Value      string `json:"value,omitempty"`
	Configured string `json:"configured,omitempty"`
	// Why says what one less would miss or, if no value meets the goal, what stands in the way.
	Why    string  `json:"why,omitempty"`
	Runs   int     `json:"runs"`
	Result *Report `json:"result"` // with the value, or with the last one that Why names
}

// waitAt returns the least wait that so many percent of those that passed did not exceed.
func (r *Report) waitAt(percent float64) Span {
	if len(r.waits) == 0 {
		return 0
	}
	rank := int(math.Ceil(percent*float64(len(r.waits))/100 - 1e-7))
	return Span(r.waits[max(rank, 1)-1])
}

func (r *Report) lost() int { return r.Requests - r.outcomes[Passed] }

// A Span is a length of time: milliseconds in JSON, and about three digits in text.
type Span time.Duration

// MarshalJSON implements [encoding/json.Marshaler].
func (s Span) MarshalJSON() ([]byte, error) {
	return strconv.AppendFloat(nil, float64(time.Duration(s).Round(time.Microsecond).Microseconds())/1000, 'f', -1, 64), nil
}

func (s Span) String() string {
	d, step := time.Duration(s), time.Microsecond
	for step < time.Second && d >= 1000*step {
		step *= 10
	}
	switch {
	case d >= 2*units.Day:
		return strconv.FormatFloat(float64(d)/float64(units.Day), 'f', 1, 64) + "d"
	case d >= time.Hour:
		step = time.Minute
	case d >= time.Minute:
		step = time.Second
	}
	return units.FormatDuration(d.Round(step))
}
