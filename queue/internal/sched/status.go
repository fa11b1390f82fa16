package sched

import (
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
)

var bottleneckOfHold = [holdKinds]queue.Bottleneck{
	holdNoWork:    queue.BottleneckNone,
	holdPaused:    queue.BottleneckKeyPaused,
	holdInFlight:  queue.BottleneckKeyInFlight,
	holdPace:      queue.BottleneckKeyRate,
	holdThrottled: queue.BottleneckThrottled,
	holdBudget:    queue.BottleneckBudget,
	holdFailing:   queue.BottleneckUpstreamDown,
	holdProbe:     queue.BottleneckUpstreamDown,
	holdCrowded:   queue.BottleneckInFlight,
	holdClimb:     queue.BottleneckRecovering,
}

// Status describes the queue. consumers says whether any is pulling.
func (s *Scheduler) Status(consumers bool) queue.Status {
	var budgets []string
	for _, b := range s.cfg.Budgets {
		budgets = append(budgets, b.Limit)
	}
	return queue.Status{
		Keys: s.heaviest.Len(), DrainMS: s.drainMS(), Budgets: budgets, MaxInFlight: s.limits.maxInFlight,
		Paused: s.head.Paused, Counts: s.tally.counts(), Bottleneck: s.bottleneck(consumers),
		Rate: s.limits.rate, Burst: s.limits.burst, CostRate: s.limits.costRate, Override: s.head.Override,
		Capacity: s.limits.capacity, ParkCapacity: s.limits.parkCapacity,
		Bytes: s.tally.bytes, MaxBytes: s.limits.maxBytes, LogBytes: s.ledger.size,
	}
}

func (s *Scheduler) bottleneck(consumers bool) queue.Bottleneck {
	if s.head.Paused {
		return queue.BottleneckPaused
	}
	if s.inOutage() && s.failing.count > 0 {
		return queue.BottleneckUpstreamDown
	}
	if s.holds[holdNone] > 0 {
		return s.sharedBottleneck(consumers)
	}
	// No key is waiting for its turn, so name what holds the most of them. Failing keys hold up nobody else.
	most := holdNoWork
	for h := holdPaused; h < holdKinds; h++ {
		if h != holdFailing && h != holdProbe && s.holds[h] > 0 && (most == holdNoWork || s.holds[h] > s.holds[most]) {
			most = h
		}
	}
	failing := s.holds[holdFailing]+s.holds[holdProbe] > 0
	switch {
	case most == holdNoWork && (s.healthy > 0 && s.tally.planned > 0 || s.holds[holdFailing] > 0 && s.climb.from > s.now):
		return s.sharedBottleneck(consumers)
	case most == holdNoWork && (failing || s.failing.count > 0):
		return queue.BottleneckKeyFailing
	}
	return bottleneckOfHold[most]
}

// sharedBottleneck returns what holds a key that is only waiting for its turn.
func (s *Scheduler) sharedBottleneck(consumers bool) queue.Bottleneck {
	jobs, cost := openAt(s.head.Jobs, s.limits.rate, s.limits.burst), openAt(s.head.Cost, s.limits.costRate, 1)
	switch {
	case s.head.Paused:
		return queue.BottleneckPaused
	case s.head.Strain.Probing:
		return queue.BottleneckUpstreamDown
	case s.climb.from > s.now:
		return queue.BottleneckThrottled
	case s.climb.under(s.now):
		return queue.BottleneckRecovering
	case s.tally.inFlight() >= s.limits.maxInFlight:
		return queue.BottleneckInFlight
	case !consumers:
		return queue.BottleneckNoConsumers
	case s.wait.until > s.now-catchUp:
		return queue.BottleneckBudget
	case max(jobs, cost) < s.now-catchUp/2:
		return queue.BottleneckConsumers
	case cost > jobs:
		return queue.BottleneckCostRate
	default:
		return queue.BottleneckRate
	}
}

// FailingKeys returns how many keys that have jobs are failing.
func (s *Scheduler) FailingKeys() int { return s.failing.count }

// Key describes a key, whether or not the queue holds anything for it. wall
// turns an instant into a time of day.
func (s *Scheduler) Key(name string, consumers bool, wall func(int64) time.Time) queue.KeyStatus {
	k := s.lookup(name)
	status := queue.KeyStatus{
		Key: name, Paused: k.paused, Counts: k.counts(), Bottleneck: bottleneckOfHold[k.hold],
		Rate: k.limits.rate, Burst: k.limits.burst, CostRate: k.limits.costRate, Weight: k.limits.weight,
		Override: k.limits.override, DrainMS: s.keyDrainMS(k),
	}
	switch {
	case k.countedFailing && k.hold != holdThrottled && (k.breaker.failures >= outageFailures || s.inOutage()):
		status.Bottleneck = queue.BottleneckUpstreamDown
	case k.hold == holdNone || k.hold == holdFailing || k.hold == holdNoWork && k.planned > 0:
		status.Bottleneck = s.sharedBottleneck(consumers)
	}
	if until := max(k.restUntil, s.probeAt(k)); until > s.now {
		status.RestingUntil = wall(until)
	}
	return status
}

// ScanKeys looks at a bounded run of the keys from the given name on, and
// returns up to most that are worth listing: those with a job in the state or,
// if that is 0, with any job that is not finished, a pause, a rest or an
// override. The next run starts at next, which is nil if there is none.
func (s *Scheduler) ScanKeys(from string, state queue.State, most int) (found []string, next *string) {
	seen := 0
	s.keys.Ascend(from, func(name string, slot ordered.Slot) bool {
		if seen++; seen > 16*stepLimit || len(found) == most {
			next = &name
			return false
		}
		if k := s.keyring.At(slot); k.count(state) > 0 || state == 0 && (k.counts() != queue.Counts{} || k.pinned() || k.restUntil > s.now) {
			found = append(found, name)
		}
		return true
	})
	return found, next
}
