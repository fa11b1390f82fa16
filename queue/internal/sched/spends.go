package sched

import (
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
	"github.com/sluice/sluice/queue/internal/record"
)

const (
	// maxSpends bounds the spends kept. Past it, those that end soonest go early.
	maxSpends  = 1_000_000
	spendBytes = 56 // of a record, beside its names
)

type spend struct {
	record.Spend
	home     uint64 // the frame with its latest record
	endingAt int32
}

func (e *spend) liveBytes() int64 { return spendBytes + int64(len(e.Limit)+len(e.Key)) }

// spends are what released jobs took from budgets, for as long as it matters.
type spends struct {
	byCounter map[record.Counter]*spend // nil while empty, as a map never shrinks
	ending    ordered.Heap[int64, *spend]
}

func newSpends() spends {
	return spends{ending: ordered.NewHeap[int64](func(e *spend) *int32 { return &e.endingAt })}
}

// Remember writes down what has been spent.
func (s *Scheduler) Remember(spent []queue.Spend) {
	for _, add := range spent {
		rec := record.Spend{
			Counter: record.Counter{Limit: add.Limit, Key: add.Key, Slot: add.Slot},
			At:      add.At.UnixNano(), Units: add.Units, Level: add.Level, Until: s.now + min(int64(add.Lasts), ceiling),
		}
		if old := s.spends.byCounter[rec.Counter]; old != nil {
			if old.At > rec.At {
				rec.At, rec.Level = old.At, old.Level
			}
			rec.Units, rec.Until = min(old.Units+rec.Units, ceiling), max(old.Until, rec.Until)
		}
		s.applySpend(s.log.Spend(&rec), &rec)
	}
}

// Spent returns the spends that still matter, in no order.
func (s *Scheduler) Spent() (all []queue.Spend) {
	for _, e := range s.spends.byCounter {
		if e.Until > s.now {
			all = append(all, queue.Spend{
				Limit: e.Limit, Key: e.Key, Slot: e.Slot, At: time.Unix(0, e.At),
				Units: e.Units, Level: e.Level, Lasts: time.Duration(e.Until - s.now),
			})
		}
	}
	return all
}

// Doubtful returns, between restoring and [Scheduler.TakeOver], the jobs that
// the last owner may have spent budgets on without writing that down.
func (s *Scheduler) Doubtful() (all []Ask) {
	if s.tally.planned == 0 || !s.budgeted() {
		return nil
	}
	for j := range s.jobs.After(0) {
		if j.is(record.Planned) {
			all = append(all, Ask{Key: s.keyOf(j).name, Cost: j.cost})
		}
	}
	return all
}

func (s *Scheduler) applySpend(frame uint64, rec *record.Spend) {
	if s.spends.byCounter == nil {
		s.spends.byCounter = make(map[record.Counter]*spend)
	}
	e := s.spends.byCounter[rec.Counter]
	if e == nil {
		e = &spend{Spend: *rec}
		s.spends.byCounter[rec.Counter] = e
		s.ledger.live += e.liveBytes()
	}
	s.ledger.rehome(e.home, frame)
	e.Spend, e.home = *rec, frame
	s.spends.ending.Set(e, e.Until, 0)
}

func (s *Scheduler) trimSpends() {
	for range stepLimit {
		e, until := s.spends.ending.First()
		if e == nil || until > s.now && s.spends.ending.Len() <= maxSpends {
			return
		}
		if until > s.now {
			s.counters.SpendsForgottenEarly++
		}
		s.spends.ending.Remove(e)
		if delete(s.spends.byCounter, e.Counter); s.spends.ending.Len() == 0 {
			s.spends.byCounter = nil
		}
		s.ledger.live -= e.liveBytes()
		s.ledger.rehome(e.home, 0)
	}
}

func (s *Scheduler) nextSpendTrim() int64 {
	switch e, until := s.spends.ending.First(); {
	case e == nil:
		return Never
	case until <= s.now || s.spends.ending.Len() > maxSpends:
		return s.now
	default:
		return roundUp(until, time.Second)
	}
}

func (r restorer) Spend(frame uint64, rec record.Spend) { r.applySpend(frame, &rec) }

func (e evacuator) Spend(frame uint64, old record.Spend) {
	if kept := e.spends.byCounter[old.Counter]; kept != nil && kept.home == frame {
		e.applySpend(e.log.Spend(&kept.Spend), &kept.Spend)
	}
}
