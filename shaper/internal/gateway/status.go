package gateway

import (
	"context"
	"crypto/subtle"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/route"
)

// maxPollWait is the longest that a client is told to wait before it looks again.
const maxPollWait = 30 * time.Second

var errUnknownRequest = queue.ErrUnknownJob.Withf("there is no such deferred request, or it is no longer kept")

// pending is the body of a 202.
type pending struct {
	ID        string      `json:"id"`
	State     queue.State `json:"state"`
	StatusURL string      `json:"status_url"`
	Duplicate bool        `json:"duplicate,omitzero"`
	Position  *int        `json:"position,omitzero"`
	ETA       time.Time   `json:"eta,omitzero"`
}

// answerPending points to the status URL. The API shows a job's id, so the URL
// also has a token, which is stored with the credentials.
func answerPending(c *call, job *queue.Job, token string) error {
	shown := wire.JobOf(job)
	p := pending{
		ID: job.ID, State: job.State, StatusURL: ownPrefix + "requests/" + job.Queue + "/" + job.ID + "/" + token,
		Duplicate: job.Duplicate, Position: shown.Position, ETA: shown.ETA,
	}
	data, err := wire.Marshal(p)
	if err != nil {
		return err
	}
	wait := min(max(time.Until(job.ETA), 0), maxPollWait-1)
	c.Header().Set("Location", p.StatusURL)
	c.Header().Set("Retry-After", strconv.Itoa(int(wait/time.Second)+1))
	c.Header().Set("Sluice-State", job.State.String())
	c.Header().Set("Cache-Control", "no-store")
	_ = wire.WriteJSON(c, http.StatusAccepted, "application/json", data)
	return nil
}

// tokenOf finds a job's token in its request or its response, if either is kept.
func tokenOf(job *queue.Job) (token string, kept bool) {
	if request, err := deferred.DecodeRequest(&job.Payload); err == nil {
		return request.Token, true
	}
	response, err := deferred.DecodeResponse(job.Result)
	return response.Token, err == nil
}

func errGone(job *queue.Job) error {
	return wire.ErrRequestGone.Withf("the request is %s, and will not be sent", job.State)
}

func (g *Gateway) serveStatus(c *call, table *route.Table, queueName, id, token string) error {
	c.Header().Set("Cache-Control", "no-store")
	if c.req.Method != http.MethodGet && c.req.Method != http.MethodHead {
		c.Header().Set("Allow", "GET, HEAD")
		return wire.ErrMethodNotAllowed.Withf("a status URL takes GET, not %.20s", c.r.Method)
	}
	if !slices.ContainsFunc(table.Entries, func(e *route.Entry) bool { return e.Queue == queueName }) {
		return errUnknownRequest
	}
	job, err := g.find(c.r.Context(), queueName, id, token)
	if err != nil {
		return err
	}
	if !job.State.Ended() {
		return answerPending(c, &job, token)
	}
	c.Header().Set("Sluice-State", job.State.String())
	if job.State != queue.Done && job.State != queue.Dead {
		return errGone(&job)
	}
	response, err := deferred.DecodeResponse(job.Result)
	if err != nil {
		return wire.ErrBadGateway.Withf("the upstream gave no response in %d tries", job.Attempt)
	}
	header := c.Header()
	header["Content-Type"] = nil // or the server would guess one
	maps.Copy(header, response.Header)
	header.Set("Sluice-State", job.State.String())
	if header.Set("Content-Length", strconv.Itoa(len(response.Body))); response.Cut {
		header.Set("Sluice-Truncated", "true")
	}
	c.WriteHeader(response.Status)
	_, _ = c.Write(response.Body)
	return nil
}

// find returns a deferred request's job to one who has its token. Of a job that
// was cancelled or has expired nothing is kept but the state, and the id is enough.
func (g *Gateway) find(ctx context.Context, queueName, id, token string) (queue.Job, error) {
	q, err := g.svc.Queue(queueName)
	if err != nil {
		return queue.Job{}, errUnknownRequest
	}
	job, err := q.Job(ctx, id)
	if errors.Is(err, queue.ErrUnknownJob) {
		return job, errUnknownRequest
	} else if err != nil {
		return job, explain(err, q.Config.MaxBody)
	}
	want, kept := tokenOf(&job)
	if kept && subtle.ConstantTimeCompare([]byte(token), []byte(want)) == 1 || !kept && (job.State == queue.Cancelled || job.State == queue.Expired) {
		return job, nil
	}
	return queue.Job{}, errUnknownRequest
}
