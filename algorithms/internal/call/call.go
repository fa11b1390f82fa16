// Package call turns the checks of one call into steps on distinct counters,
// and their outcomes back into results. Every store uses it, so they agree on
// what is invalid and on what a repeated counter means.
package call

import (
	"fmt"
	"math"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/internal/meter"
)

// A Counter identifies one stored state.
type Counter struct {
	Name, Key string
	Family    byte
}

// A Plan is a call ready to be decided. It can be used again for the next.
type Plan struct {
	Steps    []meter.Step
	Counters []Counter // one for each step
	stepOf   []int     // one for each check
}

// Rule returns the rule inside a limit.
func Rule(l *algorithms.Limit) *meter.Rule { return (*meter.Sealed)(l).Rule() }

// Make plans a call, and zeroes its results.
func (p *Plan) Make(checks []algorithms.Check) error {
	p.Steps, p.Counters, p.stepOf = p.Steps[:0], p.Counters[:0], p.stepOf[:0]
	for i := range checks {
		checks[i].Result = algorithms.Result{}
	}
	if len(checks) > algorithms.MaxChecks {
		return fmt.Errorf("%w: a call holds at most %d checks, not %d", algorithms.ErrInvalid, algorithms.MaxChecks, len(checks))
	}
	for i := range checks {
		c := &checks[i]
		if c.Limit == nil || c.Pool != nil && c.Pool.Limit == nil {
			return fmt.Errorf("%w: the check of %.64q, or its pool, has no limit", algorithms.ErrInvalid, c.Name)
		}
		if c.Cost < 0 {
			return fmt.Errorf("%w: the cost %d is negative", algorithms.ErrInvalid, c.Cost)
		}
		at := p.step(c.Name, c.Key, c.Limit)
		p.Steps[at].Cost += min(c.Cost, math.MaxInt64-p.Steps[at].Cost)
		p.stepOf = append(p.stepOf, at)
	}
	seen := 0
	for i, at := range p.stepOf {
		if at < seen {
			continue // not the first check of its counter
		}
		seen++
		if err := p.finish(at, &checks[i]); err != nil {
			return err
		}
	}
	return nil
}

// finish gives a step its pool and bounds its cost.
func (p *Plan) finish(at int, c *algorithms.Check) error {
	r := p.Steps[at].Rule
	if c.Pool != nil && r.Top > r.Soft && c.Pool.Limit.Size() > 0 {
		// A pool with a rate of 0 is never under half used, so it is as none.
		if pool := p.step(c.Pool.Name, c.Pool.Key, c.Pool.Limit); p.Steps[pool].Rule.N > 0 {
			p.Steps[at].Pool = pool + 1
		}
	}
	s := &p.Steps[at]
	if s.Cost > s.MaxCost() && r.N != 0 && !r.Shadow {
		return &algorithms.CostError{Name: c.Name, Cost: s.Cost, Max: s.MaxCost()}
	}
	s.Cost = min(s.Cost, meter.MaxCount+1)
	return nil
}

// step returns the index of a counter's step, which it adds if there is none.
func (p *Plan) step(name, key string, limit *algorithms.Limit) int {
	rule := Rule(limit)
	counter := Counter{name, key, rule.Kind.Family()}
	for i := range p.Counters {
		if p.Counters[i] == counter {
			return i
		}
	}
	p.Counters = append(p.Counters, counter)
	p.Steps = append(p.Steps, meter.Step{Rule: rule})
	return len(p.Steps) - 1
}

// StepOf returns the index of the step of a check.
func (p *Plan) StepOf(check int) int { return p.stepOf[check] }

// Report sets the results of the checks from the outcomes of the steps.
func (p *Plan) Report(checks []algorithms.Check) {
	for i := range checks {
		(*meter.Result)(&checks[i].Result).Fill(&p.Steps[p.stepOf[i]], checks[i].Cost)
	}
}
