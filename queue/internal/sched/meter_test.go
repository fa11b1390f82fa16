package sched

import (
	"fmt"
	"time"

	"github.com/sluice/sluice/algorithms"
)

// slack is the scheduler's half of the 10 ms that the promise of pace allows.
const slack = 5 * ms

// A promise is the pace of a queue or of a key.
type promise struct {
	rate, costRate algorithms.Rate
	burst          int
}

// broken returns an interval in which more left than was promised, if there is one.
func (p promise) broken(left []departure) error {
	if err := exceeded(left, p.rate, float64(p.burst-1), func(departure) int64 { return 1 }); err != nil {
		return fmt.Errorf("rate %v, burst %d: %w", p.rate, p.burst, err)
	}
	if err := exceeded(left, p.costRate, 0, func(d departure) int64 { return d.cost }); err != nil {
		return fmt.Errorf("cost_rate %v: %w", p.costRate, err)
	}
	return nil
}

// exceeded checks that in every interval the sizes of all jobs but the last come
// to at most spare + rate × (T + slack). It is enough to hold each end against
// the start at which the outflow was furthest behind the rate.
func exceeded(left []departure, rate algorithms.Rate, spare float64, size func(departure) int64) error {
	if rate.IsZero() {
		return nil
	}
	var start time.Duration
	var sum float64
	for i, d := range left {
		earned := rate.PerSecond() * (d.at - start).Seconds()
		if i == 0 || sum <= earned {
			start, sum = d.at, 0
		} else if sum > spare+earned+rate.PerSecond()*slack.Seconds()+1e-6 {
			return fmt.Errorf("%v left from %v until job %d did at %v", sum, start, d.seq, d.at)
		}
		sum += float64(size(d))
	}
	return nil
}
