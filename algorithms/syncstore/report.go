package syncstore

import (
	"context"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/limitstore"
)

const (
	// maxReports bounds those under way. The shared store packs them into few round trips.
	maxReports = 1024
	keepIdle   = time.Minute
	// retryWithin bounds the time between failed reports, however long the interval.
	retryWithin = time.Second
)

// A report tells the shared store what was spent of one counter, and reads its count.
type report struct {
	done chan struct{}
	err  error // set before done is closed
}

func (s *Store) add(id call.Counter, account limitstore.Account) *counter {
	c := &counter{id: id, account: account}
	c.timer = time.AfterFunc(retryWithin, func() { s.tick(c) })
	s.counters[id] = c
	return c
}

func (s *Store) drop(c *counter) {
	c.timer.Stop()
	delete(s.counters, c.id)
	s.quota.Release(c.account)
}

// tick reconciles a counter that is in use, and lets go of one that is not.
func (s *Store) tick(c *counter) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch idle := time.Duration(s.now()-c.lastAsked) * time.Microsecond; {
	case s.counters[c.id] != c || c.report != nil:
	case c.asked || c.pending > 0 && (c.err == nil || idle < keepIdle):
		s.begin(c)
	case c.err != nil || idle >= keepIdle:
		s.drop(c)
	default:
		c.sight = min(c.sight, old)
		c.timer.Reset(keepIdle - idle)
	}
}

// begin returns the counter's report, which it starts if none is under way. If
// too many are, it leaves that for later and returns nil.
func (s *Store) begin(c *counter) *report {
	if c.report != nil {
		return c.report
	}
	if s.reporting >= maxReports {
		c.timer.Reset(min(c.every, retryWithin))
		return nil
	}
	s.reporting++
	c.cut = s.now()
	c.forgetEndedWindow(c.used(c.cut))
	c.report, c.sending, c.pending, c.asked = &report{done: make(chan struct{})}, c.pending, 0, false
	entry, limit := c.entry(c.sending), c.limit
	s.reports.Go(func() {
		r, err := s.send(entry, limit)
		s.finish(c, r, err)
	})
	return c.report
}

func (s *Store) send(entry algorithms.Check, limit *algorithms.Limit) (reading, error) {
	checks, sent := []algorithms.Check{entry}, s.elapsed()
	if _, err := s.shared.Check(context.Background(), checks); err != nil {
		return reading{}, err
	}
	result := &checks[0].Result
	r := reading{at: result.At.UnixMicro(), used: entry.Limit.Size() - result.Remaining, empties: result.At.Add(result.Reset).UnixMicro()}
	s.setClock(r.at, sent)

	// When a full sliding window has room again does not follow from its count.
	if rule := call.Rule(limit); (rule.Kind == meter.Log || rule.Kind == meter.Sliced) && r.used >= rule.Soft {
		checks[0].Limit, checks[0].Cost = limit, 0
		if _, err := s.shared.Check(context.Background(), checks); err == nil { // without it, the view errs late
			r.opens = result.At.Add(result.RetryAfter).UnixMicro()
		}
	}
	return r, nil
}

// setClock moves this node's clock as little as it takes for the shared
// store's instant to lie between the sending of a report and its answer.
func (s *Store) setClock(at, sent int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.origin = min(max(s.origin, at-s.elapsed()), at-sent)
}

func (s *Store) finish(c *counter, r reading, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reporting--
	c.report.err, c.err = err, err
	close(c.report.done)
	unsent := c.sending
	c.report, c.sending = nil, 0
	switch {
	case s.counters[c.id] != c:
	case err != nil:
		// It may have been counted all the same. Counting it twice errs on the side of the limit.
		c.pending += unsent
		c.timer.Reset(min(c.every, retryWithin))
	default:
		c.sight = fresh
		c.rebuild(r, s.now())
		if c.timer.Reset(c.every); 2*c.pending >= c.allowance() {
			s.begin(c)
		}
	}
}
