package httpapi

import (
	"net/http"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

func check(c *call) error {
	data, err := c.json(maxSmallRequest)
	if err != nil {
		return err
	}
	verdict, err := c.svc.Check(c.r.Context(), data, &c.held)
	if err != nil {
		return err
	}
	defer verdict.Free()
	limiter.SetHeaders(c.w.Header(), verdict.Checks)
	status := http.StatusOK
	if !verdict.Allowed {
		status = http.StatusTooManyRequests
	}
	_ = send(c.w, status, "application/json", verdict.JSON) // a client that has gone is nobody's fault
	return nil
}

func listLimits(c *call) error {
	list := wire.LimitsResponse{Limits: c.svc.Limits.Statuses()}
	for _, node := range c.svc.Node.Nodes() {
		if node.Self {
			list.Node = node.Name
		}
	}
	return answer(c, http.StatusOK, list)
}

func showLimit(c *call) error {
	status, err := c.svc.Limits.Status(c.r.PathValue("limit"))
	if err != nil {
		return err
	}
	return answer(c, http.StatusOK, status)
}

func resetLimit(c *call) error {
	name := c.r.PathValue("limit")
	if _, ok := c.svc.Limits.Config(name); !ok {
		return showLimit(c) // which refuses it
	}
	request, err := readRequest[wire.ResetRequest](c)
	if err != nil {
		return err
	}
	if request.Key == nil {
		return queue.ErrInvalid.Withf(`key is missing: send {"key": "..."}, or {"key": ""} for the empty key`)
	}
	// A route's key may be longer than a check's, so no length is refused here.
	if err := c.svc.Limits.Reset(c.r.Context(), name, *request.Key); err != nil {
		return err
	}
	return answer(c, http.StatusOK, wire.ResetResponse{Limit: name, Key: *request.Key})
}
