package httpapi

import (
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/service"
)

// maxPullBytes is about the most payload in one answer to a pull.
const maxPullBytes = 16 * units.MiB

func submit(c *call) error {
	wait, err := preferredWait(c.r.Header["Prefer"])
	if err != nil {
		return err
	}
	job, err := admit(c)
	c.keepOnly(0)
	if err != nil {
		if overLimit(wire.ProblemOf(err)) {
			c.overload.pass(c.r.Context(), 1)
		}
		return err
	}
	status := http.StatusAccepted
	if wait > 0 {
		later, err := await(c, job, wait)
		if err == nil {
			job = later
		}
		if err == nil && job.State.Ended() {
			status = http.StatusOK
		}
	}
	c.w.Header()["Location"] = []string{"/v1/queues/" + job.Queue + "/jobs/" + job.ID}
	return answer(c, status, wire.JobOf(&job))
}

// await fails if there is no room for the wait or for the result. The job is accepted all the same.
func await(c *call, accepted queue.Job, wait time.Duration) (queue.Job, error) {
	err := c.reserve(c.queue.Shares.Results)
	if err != nil {
		return accepted, err
	}
	job := c.svc.Await(c.r.Context(), c.queue, accepted, wait)
	return job, c.reserveFor(job)
}

func admit(c *call) (queue.Job, error) {
	sub, err := wire.ParseHeaders(c.r.Header, nil)
	if err != nil {
		return queue.Job{}, err
	}
	if sub.Body, err = c.body(c.queue.Config.MaxBody, "the queue's max_body"); err != nil {
		return queue.Job{}, err
	}
	// The queue makes a copy of the body.
	err = c.held.Resize(c.overhead + cap(sub.Body) + len(sub.Body) + wire.Overhead(&sub))
	if err != nil {
		return queue.Job{}, err
	}
	admission, checks := c.svc.SubmitOne(c.r.Context(), c.queue, sub)
	limiter.SetHeaders(c.w.Header(), checks)
	return admission.Job, admission.Err
}

// preferredWait reads the wait preference (RFC 7240), and ignores the others.
func preferredWait(headers []string) (time.Duration, error) {
	for _, header := range headers {
		for preference := range strings.SplitSeq(header, ",") {
			preference, _, _ = strings.Cut(preference, ";")
			name, value, _ := strings.Cut(preference, "=")
			if !strings.EqualFold(strings.TrimSpace(name), "wait") {
				continue
			}
			value = strings.Trim(value, ` "`)
			if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
				return min(time.Duration(seconds)*time.Second, wire.MaxWait), nil
			}
			wait, err := units.ParseDuration(value)
			if err != nil {
				return 0, queue.ErrInvalid.Withf("Prefer: wait must be a number of seconds, not %.40q", value)
			}
			return min(wait, wire.MaxWait), nil
		}
	}
	return 0, nil
}

func submitBatch(c *call) error {
	data, err := c.json(wire.MaxRequestBytes)
	if err != nil {
		return err
	}
	batch, err := service.ParseBatch(data, &c.held, c.overhead+cap(data))
	if err != nil {
		return err
	}
	response, err := batch.Response(c.svc.Submit(c.r.Context(), c.queue, batch.Submissions...))
	if err != nil {
		return err
	}
	jobs, refused := len(response.Results), allOverLimit(response.Results)
	data, err = encode(c, response)
	if err != nil {
		return err
	}
	if refused {
		c.overload.pass(c.r.Context(), jobs)
	}
	_ = send(c.w, http.StatusOK, "application/json", data) // a client that has gone is nobody's fault
	return nil
}

func overLimit(p *wire.Problem) bool { return p != nil && p.Status == http.StatusTooManyRequests }

func allOverLimit(results []wire.Admission) bool {
	return len(results) > 0 && !slices.ContainsFunc(results, func(a wire.Admission) bool { return !overLimit(a.Error) })
}

func showJob(c *call) error {
	job, err := c.queue.Job(c.r.Context(), c.r.PathValue("id"))
	if err == nil {
		err = c.reserveFor(job)
	}
	if err != nil {
		return err
	}
	return answer(c, http.StatusOK, wire.JobOf(&job))
}

func cancelJob(c *call) error {
	job, err := c.queue.Cancel(c.r.Context(), c.r.PathValue("id"))
	if err != nil {
		return err
	}
	return answer(c, http.StatusOK, wire.JobOf(&job))
}

func pull(c *call) error {
	data, err := c.json(units.KiB)
	if err != nil {
		return err
	}
	jobs, err := c.svc.Pull(c.r.Context(), c.queue, data, maxPullBytes, &c.held)
	if err != nil {
		return err
	}
	leases := service.Leases(jobs)
	data, err = encode(c, wire.PullResponse{Jobs: wire.JobsOf(jobs)})
	if err != nil {
		return err
	}
	if send(c.w, http.StatusOK, "application/json", data) != nil || http.NewResponseController(c.w).Flush() != nil {
		c.queue.GiveBack(c.r.Context(), leases)
	}
	return nil
}

func settle(c *call) error {
	data, err := c.json(wire.MaxRequestBytes)
	if err != nil {
		return err
	}
	response, err := c.svc.Settle(c.r.Context(), c.queue, data, &c.held, c.overhead+cap(data))
	if err != nil {
		return err
	}
	return answer(c, http.StatusOK, response)
}
