package gateway

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/route"
)

var (
	// hopByHop are the headers of one connection (RFC 9110, section 7.6.1), and those of one transfer.
	hopByHop = []string{
		"Connection", "Proxy-Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authorization", "Te", "Trailer",
		"Transfer-Encoding", "Upgrade", "Expect", "Content-Length",
	}
	identity    = regexp.MustCompile(`(?i)auth|user|tenant|account|customer|client-?id`)
	traceparent = regexp.MustCompile(`^[0-9a-f]{2}-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}$`)
)

func endToEnd(header http.Header) http.Header {
	kept := header.Clone()
	for _, name := range slices.Concat(hopByHop, route.HopHeaders(header)) {
		delete(kept, name)
	}
	return kept
}

// idempotencyKey returns the job's, or nothing if the client sent none. It
// covers whatever says who is asking, since a repeat is given the first's status
// URL, and two clients may well choose the same key.
func idempotencyKey(r *http.Request) string {
	key := strings.Trim(r.Header.Get("Idempotency-Key"), `"`)
	if key == "" {
		return ""
	}
	sum := sha256.New()
	fmt.Fprintf(sum, "%q", key)
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		if name != "Idempotency-Key" && name != "User-Agent" && (route.IsCredential(name) || identity.MatchString(name)) {
			fmt.Fprintf(sum, "%q%q", name, r.Header[name])
		}
	}
	return fmt.Sprintf("%x", sum.Sum(nil))
}

// wasDeferred reports whether the request repeats one that is stored, and so
// must not go straight through as well. If the queue cannot tell, the upstream
// still gets both under one Idempotency-Key.
func (g *Gateway) wasDeferred(c *call, key string) bool {
	sub := queue.Submission{Key: key, IdempotencyKey: idempotencyKey(c.r)}
	q, err := g.svc.Queue(c.entry.Queue)
	if sub.IdempotencyKey == "" || err != nil {
		return false
	}
	repeats, err := q.Repeats(c.r.Context(), []queue.Submission{sub})
	return err == nil && repeats[0]
}

func (g *Gateway) deferRequest(c *call, key string) error {
	// These would tell the client to send the request again.
	delete(c.Header(), "Retry-After")
	delete(c.Header(), "X-Ratelimit-Retry-After")
	job, token, err := g.store(c, key)
	if err != nil {
		g.metrics.count(c.entry.Name, outcomeOf(false, err))
		return err
	}
	g.metrics.count(c.entry.Name, "deferred")
	return answerPending(c, &job, token)
}

// store returns the request's job and the token of its status URL.
func (g *Gateway) store(c *call, key string) (queue.Job, string, error) {
	q, err := g.svc.Queue(c.entry.Queue)
	if err != nil {
		return queue.Job{}, "", queue.ErrUnavailable.Withf("the route's queue is not running")
	}
	body, err := g.guard.Bodies.Read(c.r, q.Config.MaxBody)
	if err != nil {
		return queue.Job{}, "", explain(err, q.Config.MaxBody)
	}
	defer g.guard.Bodies.Free(body)
	request := deferred.Request{
		Token: rand.Text(), Method: c.r.Method, Host: c.r.Host, Path: c.req.Path, Query: c.req.Query, Header: endToEnd(c.r.Header), Body: body,
	}
	c.setForwarded(request.Header)
	sub := queue.Submission{Payload: request.Encode(), Key: key, IdempotencyKey: idempotencyKey(c.r)}
	sub.Meta = map[string]string{"route": c.entry.Name}
	if parent := c.r.Header.Get("Traceparent"); traceparent.MatchString(parent) {
		sub.Traceparent = parent
	}
	admission := g.svc.Submit(c.r.Context(), q, sub)[0]
	if admission.Err != nil || !admission.Job.Duplicate {
		return admission.Job, request.Token, explain(admission.Err, q.Config.MaxBody)
	}

	first, err := q.Job(c.r.Context(), admission.Job.ID)
	if errors.Is(err, queue.ErrUnknownJob) {
		return first, "", wire.ErrRequestGone.Withf("a request with this Idempotency-Key has ended as %s, and its response is no longer kept", admission.Job.State)
	} else if err != nil {
		return first, "", explain(err, q.Config.MaxBody)
	}
	token, kept := tokenOf(&first)
	if first.Duplicate = true; !kept {
		return first, "", errGone(&first)
	}
	return first, token, nil
}

// explain puts a queue's refusal in words for a client, who is not told of the machinery.
func explain(err error, maxBody int64) error {
	switch {
	case errors.Is(err, queue.ErrBodyTooLarge):
		return queue.ErrBodyTooLarge.Withf("over the limit, and a request of more than %s, headers included, cannot be deferred", units.FormatSize(maxBody))
	case errors.Is(err, queue.ErrIdempotencyConflict):
		return queue.ErrIdempotencyConflict.Withf("this Idempotency-Key was used before with another method, URL or body")
	case errors.Is(err, queue.ErrUnavailable):
		return queue.ErrUnavailable.Withf("deferred requests cannot be stored or read now")
	}
	return err
}
