package httpapi

import (
	"context"
	"net/http"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

func setPaused(paused bool) func(*call) error {
	return func(c *call) error {
		request, err := readRequest[wire.TargetRequest](c)
		if err != nil {
			return err
		}
		if err := c.queue.SetPaused(c.r.Context(), queue.Target{Key: request.Key}, paused); err != nil {
			return err
		}
		return showTarget(c, request.Key)
	}
}

func override(c *call) error {
	request, err := readRequest[wire.OverrideRequest](c)
	if err != nil {
		return err
	}
	o, err := request.Parse()
	if err != nil {
		return err
	}
	if err := c.queue.Override(c.r.Context(), queue.Target{Key: request.Key}, o, request.Clear); err != nil {
		return err
	}
	return showTarget(c, request.Key)
}

// showTarget answers with the key or, if there is none, the queue.
func showTarget(c *call, key *string) error {
	if key == nil {
		return showQueue(c)
	}
	keys, _, err := c.queue.Keys(c.r.Context(), durable.Page{Key: key})
	if err != nil {
		return err
	}
	return answer(c, http.StatusOK, keys[0])
}

func purge(c *call) error {
	n, err := sweep(c, c.queue.Purge)
	if err != nil {
		return err
	}
	return answer(c, http.StatusOK, wire.Purged{Cancelled: n})
}

func replay(c *call) error {
	n, err := sweep(c, c.queue.Replay)
	if err != nil {
		return err
	}
	return answer(c, http.StatusOK, wire.Replayed{Replayed: n})
}

func sweep(c *call, act func(context.Context, queue.Scope) (int, error)) (int, error) {
	request, err := readRequest[wire.ScopeRequest](c)
	if err != nil {
		return 0, err
	}
	scope, err := request.Parse()
	if err != nil {
		return 0, err
	}
	return act(c.r.Context(), scope)
}
