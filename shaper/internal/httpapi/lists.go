package httpapi

import (
	"net/http"
	"slices"
	"strconv"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/service"
)

// What is reserved before a listing is fetched.
const (
	// pageBytes is the size at which a queue ends a page of jobs. The last job may go beyond it by its body and its result.
	pageBytes = 4 * units.MiB
	keyBytes  = 2 * units.KiB
	// statusBytes includes the goroutine that asks for a queue's status.
	statusBytes = 16 * units.KiB
)

func listQueues(c *call) error {
	err := c.awaitRoom(c.svc.QueueCount() * statusBytes)
	if err != nil {
		return err
	}
	queues := slices.DeleteFunc(c.svc.Queues(), func(q *service.Queue) bool { return !c.token.Covers(q.Name) })
	return answer(c, http.StatusOK, wire.QueueList{Queues: service.Statuses(queues)})
}

func listNodes(c *call) error {
	return answer(c, http.StatusOK, wire.NodeList{Nodes: c.svc.Node.Nodes()})
}

func showQueue(c *call) error { return answer(c, http.StatusOK, c.queue.Status()) }

func listJobs(c *call) error {
	page, err := c.page()
	if err != nil {
		return err
	}
	err = c.awaitRoom(pageBytes + 2*int(c.queue.Config.MaxBody))
	if err != nil {
		return err
	}
	jobs, cursor, err := c.queue.Jobs(c.r.Context(), page)
	if err == nil {
		err = c.reserveFor(jobs...)
	}
	if err != nil {
		return err
	}
	return answer(c, http.StatusOK, wire.JobPage{Jobs: wire.JobsOf(jobs), Cursor: cursor})
}

func listKeys(c *call) error {
	page, err := c.page()
	if err != nil {
		return err
	}
	switch sort := c.query.Get("sort"); {
	case sort == "heaviest" && (page.Key != nil || page.State != 0 || page.Cursor != ""):
		return queue.ErrInvalid.Withf("sort=heaviest gives one page of all keys, so it takes no key, state or cursor")
	case sort == "heaviest":
		page.Heaviest = true
	case sort != "" && sort != "name":
		return queue.ErrInvalid.Withf("sort must be name or heaviest, not %.40q", sort)
	}
	err = c.awaitRoom(page.Limit * keyBytes)
	if err != nil {
		return err
	}
	keys, cursor, err := c.queue.Keys(c.r.Context(), page)
	if err != nil {
		return err
	}
	return answer(c, http.StatusOK, wire.KeyPage{Keys: append([]queue.KeyStatus{}, keys...), Cursor: cursor})
}

func (c *call) page() (page durable.Page, err error) {
	page.Cursor = c.query.Get("cursor")
	if c.query.Has("key") { // an empty one is the empty key
		page.Key = new(c.query.Get("key"))
	}
	if state := c.query.Get("state"); state != "" {
		if err := page.State.UnmarshalText([]byte(state)); err != nil {
			return page, err
		}
	}
	if limit := c.query.Get("limit"); limit != "" {
		if page.Limit, err = strconv.Atoi(limit); err != nil || page.Limit < 1 || page.Limit > wire.MaxBatch {
			return page, queue.ErrInvalid.Withf("limit must be from 1 to %d, not %.40q", wire.MaxBatch, limit)
		}
	}
	return page, queue.Target{Key: page.Key}.Validate()
}
