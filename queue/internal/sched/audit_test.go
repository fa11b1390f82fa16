package sched

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
	"github.com/sluice/sluice/queue/internal/record"
)

// A snapshot is all that the log must be able to give back.
type snapshot struct {
	at      int64
	head    record.Head
	jobs    []record.Job
	keys    []record.Key
	entries []record.Idempotency
	spends  map[record.Counter]record.Spend
	ran     map[uint64]int64 // by job, the time that counts towards give_up_after
}

func (s *Scheduler) snapshot(at int64) snapshot {
	snap := snapshot{at: at, head: s.head, jobs: make([]record.Job, 0, s.jobs.Len())}
	for j := range s.jobs.After(0) {
		snap.jobs = append(snap.jobs, s.recordOf(j))
	}
	for _, k := range s.allKeys() {
		// A climb is not stored, but begun again from the strain.
		stored := *k
		if stored.paces.climb = (climb{}); stored.idleAt() > at {
			snap.keys = append(snap.keys, k.record())
		}
	}
	for e := range s.idempotency.bySeq.After(0) {
		snap.entries = append(snap.entries, e.Idempotency)
	}
	snap.ran = make(map[uint64]int64)
	for e := range s.giveUps.due.After(0) {
		snap.ran[e.seq] = readClock(s.giveUps.keys[s.jobs.Get(e.seq).key], readClock(s.giveUps.queue, at)) - e.at
	}
	snap.spends = make(map[record.Counter]record.Spend)
	for counter, e := range s.spends.byCounter {
		if e.Until > at {
			snap.spends[counter] = e.Spend
		}
	}
	return snap
}

func (want *snapshot) differs(restored *Scheduler) error {
	got := restored.snapshot(want.at)
	// A debt under a rate that the key no longer has is dropped with the key.
	sameKey := func(a, b record.Key) bool {
		l := restored.keyed.of(a.Name, a.Override)
		opens := func(k record.Key) int64 {
			return max(want.at, k.RestUntil, paces{jobs: k.Jobs, cost: k.Cost}.idleAt(l))
		}
		return a.Name == b.Name && a.Paused == b.Paused && a.Override == b.Override && opens(a) == opens(b)
	}
	if got.head != want.head || !slices.Equal(got.jobs, want.jobs) || !slices.EqualFunc(got.keys, want.keys, sameKey) ||
		!slices.Equal(got.entries, want.entries) || !maps.Equal(got.spends, want.spends) || !maps.Equal(got.ran, want.ran) {
		return fmt.Errorf("the log reads back as\n%+v, and the scheduler had\n%+v", got, *want)
	}
	return nil
}

func (want *snapshot) jobRecord(seq uint64) record.Job {
	if i, ok := slices.BinarySearchFunc(want.jobs, seq, func(j record.Job, seq uint64) int { return cmp.Compare(j.Seq, seq) }); ok {
		return want.jobs[i]
	}
	return record.Job{}
}

// audit counts every sum and index again from the jobs and keys.
func (s *Scheduler) audit() error {
	return errors.Join(s.auditJobs(), s.auditKeys(), s.auditLineup(), s.auditLedger())
}

func (s *Scheduler) auditJobs() error {
	var all tally
	var bytes [queue.Cancelled + 1]int64
	byKey, members, expiring, noted := make(map[*key]tally), make(map[*tree]int), 0, 0
	for j := range s.jobs.After(0) {
		k := s.keyOf(j)
		own := byKey[k]
		size, _ := s.sizes(j)
		own.add(j, size, 1)
		all.add(j, size, 1)
		byKey[k] = own
		bytes[j.State] += size
		if _, has := s.notes[j.slot]; has {
			noted++
		}
		members[s.treeOf(j)]++
		if j.expiringAt != 0 {
			expiring++
		}
		if held, _ := s.keys.Get(k.name); held != k.slot || s.jobs.At(j.slot) != j || j.is(record.HoldsKey) != (k.holder == j.slot) ||
			j.is(record.Planned) != (s.lineup.byJob[j] != nil) || (j.expiringAt != 0) != (j.waiting() && j.mayExpire() && !j.is(record.Planned)) {
			return fmt.Errorf("job %d is wrongly indexed: %+v", j.seq, j)
		}
	}
	if all != s.tally || bytes != s.bytes || expiring != s.expiring.Len() || noted != len(s.notes) {
		return fmt.Errorf("the queue's sums are %+v %v, and a recount gives %+v %v", s.tally, s.bytes, all, bytes)
	}
	trees := []*tree{&s.scheduled, &s.active, &s.finished, &s.dead}
	for _, k := range s.allKeys() {
		if trees = append(trees, &k.urgent, &k.deferrable, &k.parked); k.tally != byKey[k] {
			return fmt.Errorf("the sums of key %q are %+v, and a recount gives %+v", k.name, k.tally, byKey[k])
		}
	}
	for _, t := range trees {
		_, least := s.jobs.skip(*t, func(*job) bool { return false })
		if !s.sound(t, t.root, nil, nil) || s.jobs.count(*t) != members[t] || s.jobs.first(*t) != least {
			return fmt.Errorf("a tree of %d jobs is out of order or should hold %d", s.jobs.count(*t), members[t])
		}
	}
	return nil
}

func (s *Scheduler) sound(t *tree, root ordered.Slot, least, most *job) bool {
	j := s.jobs.At(root)
	return j == nil || s.treeOf(j) == t && j.size == s.jobs.sizeOf(j.left)+1+s.jobs.sizeOf(j.right) &&
		(least == nil || least.before(j)) && (most == nil || j.before(most)) &&
		s.sound(t, j.left, least, j) && s.sound(t, j.right, j, most)
}

func (s *Scheduler) auditKeys() error {
	var holds [holdKinds]int
	pinned, weight, healthy, failing, places := 0, 0.0, 0, 0, 0
	for _, k := range s.allKeys() {
		holds[k.hold]++
		if k.pinned() {
			pinned++
		}
		if k.waiting() > 0 && !k.paused {
			weight += k.limits.weight
		}
		if k.countedHealthy {
			healthy++
		}
		if k.failing() && k.unfinished() > 0 && !k.paused {
			failing++
		}
		failingAt := k.hopefulAt + k.probesAt
		forgotten := (k.hold == holdNone && k.turnsAt == 0 || k.hold == holdFailing && failingAt == 0) && k.alarmsAt == 0
		misplaced := k.hopefulAt != 0 && k.probesAt != 0 || k.hold != holdNone && k.turnsAt != 0 || k.hold != holdFailing && failingAt != 0 || (k.hold == holdCrowded) != (k.crowdedAt != 0)
		leaked := k.empty() && !k.pinned() && k.alarmsAt == 0 || k.window != nil && len(k.window.open) > k.count(queue.Active)
		if leaked || forgotten || misplaced || k.failing() && k.breaker == nil {
			return fmt.Errorf("key %q is wrongly indexed: %+v", k.name, k)
		}
	}
	for slot, own := range s.failing.open {
		if j := s.jobs.At(slot); j.State != queue.Active && !j.is(record.Planned) {
			return fmt.Errorf("job %d holds a place of the failing keys, and is %v", j.seq, j.State)
		} else if own {
			places++
		}
	}
	if healthy != s.healthy || failing != s.failing.count || places != s.failing.places {
		return fmt.Errorf("a recount gives %d healthy keys, %d failing and %d places, not %d and %+v", healthy, failing, places, s.healthy, s.failing)
	}
	if holds != s.holds || pinned != s.pinned || s.keyring.Len() != s.keys.Len() || math.Abs(weight-s.weight) > 1e-6 {
		return fmt.Errorf("the keys' sums are %v %d %v, and a recount gives %v %d %v", s.holds, s.pinned, s.weight, holds, pinned, weight)
	}
	return nil
}

func (s *Scheduler) auditLineup() error {
	var last *plan
	n, bytes, early, earlyCost := 0, int64(0), 0, int64(0)
	for p := s.lineup.front; p != nil; last, p = p, p.next {
		if p.prev != last || s.lineup.byJob[p.job] != p || p.key != s.keyOf(p.job) || p.deadline > s.head.PlannedUntil {
			return fmt.Errorf("a plan is wrongly linked: %+v", p)
		}
		n, bytes = n+1, bytes+int64(p.job.payload.Len)
		if p.earlyAt != 0 {
			early, earlyCost = early+1, earlyCost+p.job.cost
		}
	}
	if last != s.lineup.back || n != s.lineup.len() || bytes != s.lineup.bytes ||
		early != s.lineup.early.Len() || earlyCost != s.lineup.earlyCost {
		return fmt.Errorf("the lineup has %d plans of %d bytes: %+v", n, bytes, s.lineup)
	}
	return nil
}

func (s *Scheduler) auditLedger() error {
	l := &s.ledger
	homes, live := []uint64{}, dueBytes*int64(s.giveUps.due.Len())
	for j := range s.jobs.After(0) {
		_, size := s.sizes(j)
		homes, live = append(homes, j.payload.Frame, s.notes[j.slot][0].Frame, s.notes[j.slot][1].Frame), live+size
	}
	for _, k := range s.allKeys() {
		if k.home != 0 {
			homes, live = append(homes, k.home), live+keyBytes+int64(len(k.name))
		}
	}
	for e := range s.idempotency.bySeq.After(0) {
		homes, live = append(homes, e.home), live+idempotencyBytes
	}
	for _, e := range s.spends.byCounter {
		homes, live = append(homes, e.home), live+e.liveBytes()
	}
	unexplained, size := slices.Clone(l.frames), int64(0)
	for _, home := range homes {
		if home != 0 && home < l.first {
			return fmt.Errorf("something lives in frame %d, which is purged", home)
		} else if home != 0 {
			unexplained[home-l.first].residents--
		}
	}
	for i, f := range unexplained {
		if size += int64(f.size); f.residents != 0 {
			return fmt.Errorf("frame %d counts %d residents too many", l.first+uint64(i), f.residents)
		}
	}
	if size != l.size || live != l.live || len(s.idempotency.byDigest) != s.idempotency.bySeq.Len() {
		return fmt.Errorf("the log has %d bytes, %d live, and a recount gives %d and %d", l.size, l.live, size, live)
	}
	return nil
}
