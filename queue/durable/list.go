package durable

import (
	"context"
	"encoding/base64"
	"errors"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/sched"
)

const (
	usualPage = 100
	maxPage   = 1000
	// maxPageBytes ends a page of jobs early.
	maxPageBytes = 4 * units.MiB
	// consumerMemory is how long after its last pull a consumer counts as there.
	consumerMemory = int64(time.Second)
)

var errBadCursor = queue.ErrInvalid.Withf("the cursor is not one that this listing gave out")

// A Page selects a part of a listing.
type Page struct {
	Key    *string
	State  queue.State // 0 for any
	Cursor string      // from the page before; empty for the first
	Limit  int         // default 100; a page holds at most 1,000
	// Heaviest asks Keys for one page: the keys with most jobs that have not ended. Only Limit goes with it.
	Heaviest bool
}

func (p Page) limit() int {
	if p.Limit <= 0 {
		return usualPage
	}
	return min(p.Limit, maxPage)
}

func (p Page) validate() error {
	if p.State > queue.Cancelled {
		return queue.ErrInvalid.Withf("%d is not a state", p.State)
	}
	return nil
}

// Jobs lists jobs in order of arrival. The cursor is empty after the last page.
func (q *Queue) Jobs(ctx context.Context, page Page) (jobs []queue.Job, cursor string, err error) {
	if err := page.validate(); err != nil {
		return nil, "", err
	}
	scope, cursor := &queue.Scope{Key: page.Key, State: page.State}, page.Cursor
	for size := 0; ; {
		var owner *term
		var views []sched.View
		var next uint64
		err := q.do(ctx, func(t *term) error {
			after := t.seal.seqOf(cursor)
			if after == 0 && cursor != "" {
				return errBadCursor
			}
			var found []uint64
			found, next = t.sched.Scan(after, scope, page.limit()-len(jobs))
			for _, seq := range found {
				v, _ := t.sched.View(seq)
				views = append(views, v)
			}
			owner = t
			return nil
		})
		for i := 0; err == nil && i < len(views); i++ {
			if size > maxPageBytes {
				return jobs, cursor, nil
			}
			var j queue.Job
			if j, err = owner.wholeJob(ctx, &views[i]); err == nil {
				jobs, cursor, size = append(jobs, j), j.ID, size+int(views[i].Payload.Len)+len(j.Result)+len(j.LastError)
			}
		}
		switch {
		case errors.Is(err, errMoved):
			continue
		case err != nil:
			return nil, "", err
		case next == 0:
			return jobs, "", nil
		}
		if cursor = owner.seal.id(next); len(jobs) == page.limit() {
			return jobs, cursor, nil
		}
	}
}

// Keys lists, in byte order, the keys that have a job in the page's state or,
// if it names none, those with a job that is not finished, a pause, a rest or an
// override. A page that names a key holds that key, whatever it has.
func (q *Queue) Keys(ctx context.Context, page Page) (keys []queue.KeyStatus, cursor string, err error) {
	if err := page.validate(); err != nil {
		return nil, "", err
	}
	from, err := base64.RawURLEncoding.DecodeString(page.Cursor)
	if err != nil {
		return nil, "", errBadCursor
	}
	next := new(string(from))
	for err == nil && next != nil && len(keys) < page.limit() {
		err = q.do(ctx, func(t *term) error {
			var names []string
			switch {
			case page.Key != nil:
				names, next = []string{*page.Key}, nil
			case page.Heaviest:
				names, next = t.sched.Heaviest(page.limit()), nil
			default:
				names, next = t.sched.ScanKeys(*next, page.State, page.limit()-len(keys))
			}
			for _, name := range names {
				keys = append(keys, t.sched.Key(name, t.hasConsumers(), t.clock.timeOfDay()))
			}
			return nil
		})
	}
	if err != nil {
		return nil, "", err
	}
	if next != nil {
		cursor = base64.RawURLEncoding.EncodeToString([]byte(*next))
	}
	return keys, cursor, nil
}

func (t *term) hasConsumers() bool { return t.demand.present(t.clock.now(), consumerMemory) }

// Status describes the queue, also while it is unavailable. Its counts include
// changes that are still on their way to the stream.
func (q *Queue) Status() queue.Status {
	status := queue.Status{Bottleneck: queue.BottleneckUnavailable}
	if t := q.current(); t != nil {
		t.locked(func() { status = t.status() })
	}
	if problem, ok := errors.AsType[*queue.Error](q.Ready()); ok {
		status.Problem = problem.Detail
	}
	status.Name = q.name
	return status
}

func (t *term) status() queue.Status {
	t.step()
	status := t.sched.Status(t.hasConsumers())
	status.Totals = t.q.totals()
	switch {
	case t.q.term != t || t.outage.err != nil:
		status.Bottleneck = queue.BottleneckUnavailable
	case status.Bottleneck == queue.BottleneckConsumers && t.demand.waiting > 0 && t.asker.asks != nil:
		status.Bottleneck = queue.BottleneckBudget // they are there, and wait for its store to answer
	}
	return status
}

// totals needs q.mu.
func (q *Queue) totals() queue.Totals {
	c := &q.counters
	return queue.Totals{
		// A step of the wall clock must not show as a change of rate.
		Since: q.opened.UTC(), At: q.opened.Add(time.Since(q.opened)).UTC(),
		Accepted: c.Accepted, Refused: q.refused.Load(), Released: c.Released, ReleasedCost: c.ReleasedCost,
		Done: c.Ended[queue.Done], Dead: c.Ended[queue.Dead], Expired: c.Ended[queue.Expired], Cancelled: c.Ended[queue.Cancelled],
	}
}
