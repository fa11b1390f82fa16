package algorithms_test

import (
	"time"

	"github.com/sluice/sluice/algorithms"
)

func intervalRefill(r *rig) {
	c := r.limit("api", "3/min", variants["interval"])
	late := keyed(c, "late")
	r.timeline(c, "10:00:00 10:00:10")
	r.timeline(late, "10:00:20 10:00:20 10:00:20 !10:00:20")
	r.timeline(c, "10:00:35 !10:00:45 !10:00:59.999999")
	r.at("10:01:00")
	equal(r, "passed", r.passes(4, c), 3)
	equal(r, "passed for the late key", r.passes(4, late), 3)
}

func leakyBucket(r *rig) {
	c := r.limit("api", "1/s", algorithms.Config{Algorithm: algorithms.LeakyBucket, Burst: 3})
	for i := range time.Duration(3) {
		equal(r, "delay", r.pass(c).Delay, i*time.Second)
	}
	equal(r, "retry after", r.deny(c).RetryAfter, time.Second)
	r.sleep(1500 * time.Millisecond)
	equal(r, "delay", r.pass(c).Delay, 1500*time.Millisecond)
}

func windowEdge(r *rig) {
	for name, want := range map[string]int{"fixed": 10, "log": 5} {
		c := r.limit(name, "5/min", variants[name])
		r.at("10:00:59")
		before := r.passes(5, c)
		r.at("10:01:01")
		equal(r, name+" passed", before+r.passes(5, c), want)
	}
}

func slidingLog(r *rig) {
	c := r.limit("api", "2/min", algorithms.Config{Algorithm: algorithms.SlidingLog, CountDenied: true})
	r.timeline(c, "01:00:01 01:00:30 !01:00:50 01:01:40")
	r.timeline(keyed(c, "again"), "01:00:00 01:00:20 !01:00:45 01:01:25 !01:01:35 !01:01:40 !01:02:30")
	r.timeline(r.limit("plain", "2/min", variants["log"]), "01:00:00 01:00:20 !01:00:45 01:01:25 01:01:35 !01:01:40 01:02:30")
}

func slidingCounter(r *rig) {
	c := r.limit("api", "7/min", variants["weighted"])
	r.at("10:00:30")
	equal(r, "passed", r.passes(5, c), 5)
	r.timeline(c, "10:01:15 10:01:16 10:01:17 10:01:18 !10:01:18")
}

func twoWindows(r *rig) {
	hour, minute := r.limit("hour", "500/h", variants["fixed"]), r.limit("minute", "10/min", variants["fixed"])
	for range 50 {
		equal(r, "passed", r.passes(10, hour, minute), 10)
		r.deny(hour, minute)
		r.sleep(time.Minute)
	}
	last := r.call(false, hour, minute)
	equal(r, "retry after", last[0].Result.RetryAfter, 10*time.Minute)
	equal(r, "the minute's verdict", last[1].Result.Allowed, true)
}

func soft(r *rig) {
	c := r.limit("api", "100/min", algorithms.Config{Algorithm: algorithms.FixedWindow, Soft: 10})
	for i := range int64(110) {
		result := r.pass(c)
		equal(r, "over", result.Over, i >= 100)
		equal(r, "remaining", result.Remaining, max(0, 99-i))
	}
	r.deny(c)
}

func elastic(r *rig) {
	everyone := keyed(r.limit("everyone", "100/h", variants["fixed"]), "")
	c := r.limit("api", "10/min", algorithms.Config{Algorithm: algorithms.FixedWindow, ElasticUpTo: 300})
	equal(r, "passed with no pool", r.passes(11, keyed(c, "alone")), 10)
	c.Pool = &algorithms.Pool{Name: everyone.Name, Limit: everyone.Limit}
	equal(r, "passed up to the top", r.passes(31, c, everyone), 30)
	equal(r, "passed until the pool was half used", r.passes(31, keyed(c, "second"), everyone), 20)
	equal(r, "passed after that", r.passes(11, keyed(c, "third"), everyone), 10)
	equal(r, "left in the pool", r.remaining(everyone), 40)
	equal(r, "wait for a cost that needs the pool", r.deny(costing(keyed(c, "fourth"), 11)).RetryAfter, time.Hour)
}

func shadow(r *rig) {
	trial, enforced := r.limit("trial", "2/min", algorithms.Config{Shadow: true}), keyed(r.limit("api", "3/min", variants["log"]), "other")
	for i := range 3 {
		equal(r, "the shadow's verdict", r.pass(trial, enforced).Allowed, i < 2)
	}
	r.deny(trial, enforced)
	equal(r, "its verdict alone", r.pass(trial).Allowed, false)
	equal(r, "its verdict on an impossible cost", r.pass(costing(keyed(trial, "new"), 3)).Allowed, false)
}

func minGap(r *rig) {
	for name, config := range variants {
		config.MinGap = 2 * time.Second
		c := r.limit(name, "100/min", config)
		r.timeline(c, "10:00:00 !10:00:01 10:00:02 !10:00:03.5")
		equal(r, name+" retry after", r.deny(c).RetryAfter, 500*time.Millisecond)
	}
}

func costPeekReset(r *rig) {
	for name, config := range variants {
		c := r.limit(name, "10/min", config)
		equal(r, name+" unused", r.remaining(c), 10)
		equal(r, name+" after 7", r.pass(costing(c, 7)).Remaining, 3)
		r.pass(keyed(c, "other"))
		r.deny(costing(c, 2), costing(c, 2))
		equal(r, name+" after a denial", r.remaining(c), 3)
		if err := r.store.Reset(r.Context(), name, c.Key); err != nil {
			r.Fatal(err)
		}
		equal(r, name+" after a reset", r.remaining(c), 10)
		equal(r, name+" of another key", r.remaining(keyed(c, "other")), 9)
	}
}

func zeroRate(r *rig) {
	for name, config := range variants {
		equal(r, name+" retry after", r.deny(r.limit(name, "0/min", config)).RetryAfter, time.Minute)
	}
}

// No remainder is dropped, whether a token takes under two microseconds or half a minute.
func extremeRates(r *rig) {
	for rate, pause := range map[string]time.Duration{"700000/s": 13 * time.Microsecond, "1000000/365d": 47*time.Second + time.Microsecond} {
		c := r.limit(rate, rate, algorithms.Config{})
		r.pass(costing(c, c.Limit.Size()))
		var taken int64
		for range 40 {
			r.sleep(pause)
			taken += r.pass(costing(c, r.remaining(c))).Spent
		}
		equal(r, "taken at "+rate, taken, 40*pause.Microseconds()*c.Limit.Rate().N/c.Limit.Rate().Period.Microseconds())
	}
}
