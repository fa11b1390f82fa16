package sched

import (
	"cmp"
	"math"
	"slices"

	"github.com/sluice/sluice/queue"
)

// longestDrain is the most milliseconds that JSON holds exactly.
const longestDrain = 1<<53 - 1

// place keeps a key's place among the heaviest and the slowest, so that
// describing a queue never walks its keys.
func (s *Scheduler) place(k *key) {
	if n := k.unfinished(); n > 0 {
		s.heaviest.Set(k.slot, -n, 0)
	} else {
		s.heaviest.Remove(k.slot)
	}
	if seconds := k.drain(k.limits); seconds > 0 {
		s.slowest.Set(k.slot, -seconds, 0)
	} else {
		s.slowest.Remove(k.slot)
	}
}

func (t *tally) unfinished() int {
	return t.waiting() + t.count(queue.Scheduled) + t.count(queue.Active)
}

// drain returns the seconds that the rates take to let out the waiting jobs.
func (t *tally) drain(l *limits) (seconds float64) {
	if !l.rate.IsZero() {
		seconds = float64(t.waiting()) / l.rate.PerSecond()
	}
	if !l.costRate.IsZero() {
		seconds = max(seconds, float64(t.waitingCost)/l.costRate.PerSecond())
	}
	return seconds
}

func (s *Scheduler) drainMS() int64 {
	if s.head.Paused {
		return 0
	}
	_, slowest := s.slowest.First()
	return millis(max(-slowest, s.tally.drain(&s.limits)))
}

func (s *Scheduler) keyDrainMS(k *key) int64 {
	if s.head.Paused || k.paused {
		return 0
	}
	return millis(max(k.drain(k.limits), k.drain(&s.limits)))
}

func millis(seconds float64) int64 { return int64(min(math.Round(1000*seconds), longestDrain)) }

// Heaviest returns up to most keys, those with most jobs that have not ended first.
func (s *Scheduler) Heaviest(most int) (names []string) {
	var keys []*key
	for _, slot := range s.heaviest.Least(most) {
		keys = append(keys, s.keyring.At(slot))
	}
	slices.SortFunc(keys, func(a, b *key) int {
		return cmp.Or(cmp.Compare(b.unfinished(), a.unfinished()), cmp.Compare(a.name, b.name))
	})
	for _, k := range keys {
		names = append(names, k.name)
	}
	return names
}
