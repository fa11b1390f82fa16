package call

import (
	"fmt"
	"slices"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/internal/meter"
)

// A Refund is what goes back to one counter.
type Refund struct {
	Counter
	Rule *meter.Rule
	meter.Receipt
}

// Refunds returns what the checks spent, and marks them as having spent nothing.
func Refunds(checks []algorithms.Check) ([]Refund, error) {
	if len(checks) > algorithms.MaxChecks {
		return nil, fmt.Errorf("%w: a call holds at most %d checks, not %d", algorithms.ErrInvalid, algorithms.MaxChecks, len(checks))
	}
	var refunds []Refund
	for i := range checks {
		c := &checks[i]
		if c.Result.Spent <= 0 || c.Limit == nil || c.Limit.Size() == 0 {
			continue
		}
		rule := Rule(c.Limit)
		next := Refund{Counter{c.Name, c.Key, rule.Kind.Family()}, rule, meter.Receipt{
			Cost: min(c.Result.Spent, rule.Top), At: c.Result.At.UnixMicro(), Reset: c.Result.Reset.Microseconds(),
		}}
		c.Result.Spent = 0
		same := slices.IndexFunc(refunds, func(r Refund) bool {
			return r.Counter == next.Counter && r.At == next.At && r.Reset == next.Reset
		})
		if same < 0 {
			refunds = append(refunds, next)
		} else {
			refunds[same].Cost += next.Cost
		}
	}
	return refunds, nil
}
