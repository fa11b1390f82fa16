package algorithms_test

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sluice/sluice/algorithms"
)

func badInput(r *rig) {
	good, c := r.limit("good", "5/min", algorithms.Config{}), r.limit("api", "5/min", algorithms.Config{})
	for name, checks := range map[string][]algorithms.Check{
		"a negative cost": {good, costing(c, -1)},
		"no limit":        {good, {Name: "api", Cost: 1}},
		"too many checks": slices.Repeat([]algorithms.Check{good}, algorithms.MaxChecks+1),
	} {
		if _, err := r.store.Check(r.Context(), checks); !errors.Is(err, algorithms.ErrInvalid) {
			r.Errorf("%s: %v", name, err)
		}
	}
	for _, costs := range [][2]int64{{6, 0}, {3, 3}, {math.MaxInt64, math.MaxInt64}} {
		_, err := r.store.Check(r.Context(), []algorithms.Check{good, costing(c, costs[0]), costing(c, costs[1])})
		if tooLarge, ok := errors.AsType[*algorithms.CostError](err); !ok || tooLarge.Name != "api" || tooLarge.Max != 5 {
			r.Errorf("costs of %d: %v", costs, err)
		}
	}
	equal(r, "remaining", r.remaining(good)+r.remaining(c), 10)
	r.call(true)
}

func parallelChecks(r *rig) {
	for name, config := range variants {
		c := r.limit(name, "40/h", config)
		var callers sync.WaitGroup
		remaining := make([]int64, 500)
		for i := range remaining {
			callers.Go(func() {
				checks := []algorithms.Check{c}
				allowed, err := []algorithms.Store{r.store, r.other}[i%2].Check(r.Context(), checks)
				if err != nil {
					r.Error(err)
				}
				if remaining[i] = -1; allowed {
					remaining[i] = checks[0].Result.Remaining
				}
			})
		}
		callers.Wait()
		slices.Sort(remaining)
		for i, got := range remaining {
			equal(r, name+" remaining", got, max(-1, int64(i-460)))
		}
	}
}

func refillDespiteAsking(r *rig) {
	// Over 90 s a smooth bucket passes its first 10, and one for every 3 s after.
	for name, want := range map[string]int{"smooth": 39, "leaky": 39, "interval": 30, "fixed": 30, "log": 30} {
		c, passed := r.limit(name, "10/30s", variants[name]), 0
		for range 90 {
			passed += r.passes(1, c)
			r.sleep(time.Second)
		}
		equal(r, name+" passed", passed, want)
	}
}

func exactRetry(r *rig) {
	for name, config := range variants {
		c := costing(r.limit(name, "7/min", config), 3)
		for range 4 {
			for r.passes(1, c) == 1 {
				r.sleep(1234567 * time.Microsecond)
			}
			r.sleep(r.deny(c).RetryAfter - time.Microsecond)
			r.deny(c)
			r.sleep(time.Microsecond)
			r.pass(c)
		}
		r.sleep(r.pass(costing(c, 0)).Reset - time.Microsecond)
		equal(r, name+" whole before its reset", r.remaining(c) == 7, false)
		r.sleep(time.Microsecond)
		equal(r, name+" at its reset", r.remaining(c), 7)
	}
}

// With two keys a cluster must spend and refund.
func allOrNothing(r *rig) {
	for name, config := range variants {
		for i, groupKey := range []string{"key", "key", "group", "group"} {
			group := keyed(r.limit(fmt.Sprint(name, "-group", i), "10/min", config), groupKey)
			both := []algorithms.Check{group, r.limit(fmt.Sprint(name, "-route", i), "3/min", config)}
			if i%2 == 1 {
				slices.Reverse(both)
			}
			equal(r, name+" passed on the route", r.passes(5, both...), 3)
			if got := both[i%2].Result; !got.Allowed || got.Remaining != 7 || got.Spent != 0 || got.RetryAfter != 0 || got.Delay != 0 {
				r.Errorf("%s: the group's result in a denied call is %+v", name, got)
			}
			equal(r, name+" passed on another", r.passes(10, group), 7)
		}
	}
}

func separateCounters(r *rig) {
	long := strings.Repeat("k", 300)
	parts := []string{"", "a", "A", "a:", ":a", "a{:", "{", "}", "{a}", "a%3A", "\x00", "\xff", "é", long, long + "2"}
	c := r.limit("", "1/h", algorithms.Config{})
	for _, want := range []bool{true, false} {
		for _, key := range parts {
			var checks []algorithms.Check
			for _, c.Name = range parts {
				checks = append(checks, keyed(c, key))
			}
			for _, checked := range r.call(want, checks...) {
				equal(r, "allowed", checked.Result.Allowed, want)
			}
		}
	}
}

func edits(r *rig) {
	for name, config := range variants {
		r.pass(costing(r.limit(name, "10/min", config), 8))
		for rate, want := range map[string]int64{"10/min": 2, "20/min": 12, "5/min": 0, "10/h": 2} {
			equal(r, name+" remaining at "+rate, r.remaining(r.limit(name, rate, config)), want)
		}
	}
}

func clockStepsBack(r *rig) {
	for name, config := range variants {
		c := r.limit(name, "2/min", config)
		r.timeline(c, "10:00:00 09:00:00 !09:00:00 !09:30:00 !10:00:00 10:02:00")
	}
}

func refund(r *rig) {
	for name, config := range variants {
		c := r.limit(name, "10/min", config)
		r.pass(costing(c, 2))
		spent := r.call(true, costing(c, 5))
		for range 2 {
			if err := r.other.Refund(r.Context(), spent); err != nil {
				r.Fatal(err)
			}
			equal(r, name+" after a refund", r.remaining(c), 8)
		}
		late := r.call(true, costing(c, 5))
		r.sleep(2 * time.Minute)
		r.pass(costing(c, 10))
		if err := r.other.Refund(r.Context(), late); err != nil {
			r.Fatal(err)
		}
		equal(r, name+" after the refund of an earlier period", r.remaining(c), 0)
	}
}

func closed(r *rig) {
	c := r.limit("api", "5/min", algorithms.Config{})
	spent := r.call(true, c)
	equal(r, "closing twice", errors.Join(r.store.Close(), r.store.Close()), nil)
	_, err := r.store.Check(r.Context(), []algorithms.Check{c})
	for _, err := range []error{err, r.store.Refund(r.Context(), spent), r.store.Reset(r.Context(), "api", "key")} {
		equal(r, "unavailable", errors.Is(err, algorithms.ErrUnavailable), true)
	}
}
