package simulate

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/forecast"
	"github.com/sluice/sluice/internal/trace"
	"github.com/sluice/sluice/queue"
)

const (
	maxCount = 1_000_000_000
	maxUnits = 1_000_000_000_000
)

// A knob is one number of a subject.
type knob struct {
	now int64 // as configured; 0 if it is not
	// most is so large that more would change nothing.
	most int64
	// period makes the number a rate.
	period time.Duration
	// room says that more of it lets more requests wait, and none leave sooner.
	room bool
	set  func(s *subject, n int64)
}

func (k *knob) format(n int64) string {
	if k.period == 0 {
		return strconv.FormatInt(n, 10)
	}
	return algorithms.Rate{N: n, Period: k.period}.String()
}

// rateKnob goes as far as all the units of the trace in a millisecond.
func rateKnob(r algorithms.Rate, units float64, set func(*subject, algorithms.Rate)) *knob {
	period := cmp.Or(r.Period, time.Second)
	return &knob{
		now: r.N, period: period, most: int64(min(units*float64(period/time.Millisecond), maxUnits)),
		set: func(s *subject, n int64) { set(s, algorithms.Rate{N: n, Period: period}) },
	}
}

func (s *subject) limitKnob(field string, units float64) (*knob, error) {
	name := s.setup.Limit
	c := s.limits[name].Config
	change := func(s *subject, rate algorithms.Rate, burst int64) {
		limit := s.limits[name]
		if limit.Rate, limit.Burst = rate, burst; !isBucket(&c) {
			limit.Burst = 0
		}
		s.limits[name] = limit
	}
	switch {
	case field == "rate":
		return rateKnob(c.Rate, units, func(s *subject, r algorithms.Rate) { change(s, r, c.Burst) }), nil
	case !isBucket(&c):
		return nil, fmt.Errorf("the limit %s is a %s, which has no burst: vary its rate", name, c.Algorithm)
	}
	// A bucket may not take more than a century to refill.
	century := float64(c.Rate.N) * float64(99*365*24*time.Hour/c.Rate.Period) / max(1+c.Soft/100, c.ElasticUpTo/100)
	return &knob{
		now: cmp.Or(c.Burst, c.Rate.N), most: int64(max(1, min(units, maxUnits, century))), room: true,
		set: func(s *subject, n int64) { change(s, c.Rate, n) },
	}, nil
}

func (s *subject) queueKnob(field string, jobs, units float64) *knob {
	perKey := func(s *subject) *queue.PerKey {
		s.queue.PerKey = cmp.Or(s.queue.PerKey, new(queue.PerKey))
		return s.queue.PerKey
	}
	rate := func(units float64, of func(*subject) *algorithms.Rate) *knob {
		return rateKnob(*of(s.clone()), units, func(s *subject, r algorithms.Rate) { *of(s) = r })
	}
	count := func(room bool, of func(*subject) *int) *knob {
		// One key may have only half of a capacity.
		return &knob{now: int64(*of(s.clone())), most: int64(min(2*jobs, maxCount)), room: room, set: func(s *subject, n int64) { *of(s) = int(n) }}
	}
	return map[string]*knob{
		"rate":              rate(jobs, func(s *subject) *algorithms.Rate { return &s.queue.Rate }),
		"cost_rate":         rate(units, func(s *subject) *algorithms.Rate { return &s.queue.CostRate }),
		"burst":             count(false, func(s *subject) *int { return &s.queue.Burst }),
		"capacity":          count(true, func(s *subject) *int { return &s.queue.Capacity }),
		"park_capacity":     count(true, func(s *subject) *int { return &s.queue.ParkCapacity }),
		"per_key.rate":      rate(jobs, func(s *subject) *algorithms.Rate { return &perKey(s).Rate }),
		"per_key.cost_rate": rate(units, func(s *subject) *algorithms.Rate { return &perKey(s).CostRate }),
		"per_key.burst":     count(false, func(s *subject) *int { return &perKey(s).Burst }),
		"per_key.capacity":  count(true, func(s *subject) *int { return &perKey(s).Capacity }),
	}[field]
}

func (s *subject) knobOf(field string, t *trace.Trace) (*knob, error) {
	if !slices.Contains(s.setup.Fields(), field) {
		return nil, fmt.Errorf("%.40q cannot be varied", field)
	}
	units := 0.0
	for _, r := range t.Requests {
		units += float64(r.Cost)
	}
	if s.setup.Queue == "" {
		return s.limitKnob(field, units)
	}
	return s.queueKnob(field, float64(len(t.Requests)), units), nil
}

func (s *subject) Tune(ctx context.Context, t *trace.Trace, field string, goals forecast.Goals) (*forecast.Tuning, error) {
	k, err := s.knobOf(field, t)
	if err != nil {
		return nil, err
	}
	// Room helps some goals and harms the rest. The least that meets the former does the least harm.
	helped := goals
	if k.room {
		helped = slices.DeleteFunc(slices.Clone(goals), forecast.Goal.HarmedByRoom)
	}
	tuning := &forecast.Tuning{Field: field, Goal: goals.String()}
	if k.now > 0 {
		tuning.Configured = k.format(k.now)
	}
	// low fails, or is 0. high meets the goals, or is past the most.
	low, high := int64(0), k.most+1
	var passing, failing *forecast.Report
	for n := min(max(k.now, 1), k.most); low+1 < high; n = nextGuess(low, high, k.most) {
		trial := s.clone()
		k.set(trial, n)
		report, err := trial.Run(ctx, t)
		if err != nil {
			return nil, fmt.Errorf("with %s %s: %w", field, k.format(n), err)
		}
		if tuning.Runs++; helped.Missed(report) == "" {
			high, passing = n, report
		} else {
			low, failing = n, report
		}
	}
	if passing == nil {
		tuning.Result = failing
		tuning.Why = fmt.Sprintf("even with %s, %s", k.format(low), goals.Missed(failing))
		return tuning, nil
	}
	if tuning.Result = passing; failing != nil {
		tuning.Why = fmt.Sprintf("with %s, %s", k.format(low), helped.Missed(failing))
	}
	switch missed := goals.Missed(passing); {
	case missed == "":
		tuning.Met, tuning.Value = true, k.format(high)
	case failing == nil:
		tuning.Why = fmt.Sprintf("even with %s, %s", k.format(high), missed)
	default:
		tuning.Why += fmt.Sprintf("; and with %s, %s", k.format(high), missed)
	}
	return tuning, nil
}

// nextGuess goes from the configured value in growing strides until the answer is enclosed, and then halves.
func nextGuess(low, high, most int64) int64 {
	switch {
	case high > most:
		return min(8*low, most)
	case low == 0:
		return max(1, high/8)
	}
	return min(max(int64(math.Sqrt(float64(low)*float64(high))), low+1), high-1)
}
