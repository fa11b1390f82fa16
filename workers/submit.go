package workers

import (
	"context"
	"errors"
	"strings"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// Submit offers one job to a queue, and returns it once it is stored. Meta
// names may be in any letter case, and reach the consumer in lower case.
//
// Calls made at the same moment may travel as one batch, and each still has its
// own answer. That is not done on an [net/http.Client] of the caller's.
func (c *Client) Submit(ctx context.Context, queueName string, s queue.Submission) (queue.Job, error) {
	if err := checkQueueName(queueName); err != nil {
		return queue.Job{}, err
	}
	if err := prepare(&s); err != nil {
		return queue.Job{}, err
	}
	if c.combiner != nil && len(s.Body) <= maxCombinedBody && ctx.Err() == nil {
		return c.submitCombined(ctx, queueName, s)
	}
	return c.transport.submit(ctx, queueName, &s)
}

// SubmitBatch offers any number of jobs to a queue, in order, in as many
// requests as that takes. A job that is invalid, too large or refused has the
// reason in its own admission, and does not affect the others.
//
// There is always one admission for each submission, even beside an error. The
// error means that a whole request failed: the admissions of earlier requests
// stand, nothing more is sent, and each job left unanswered has that error as
// its Err.
func (c *Client) SubmitBatch(ctx context.Context, queueName string, subs []queue.Submission) ([]queue.Admission, error) {
	admissions := make([]queue.Admission, len(subs))
	rest := make([]offer, 0, len(subs))
	for i, s := range subs {
		if admissions[i].Err = prepare(&s); admissions[i].Err == nil {
			rest = append(rest, offer{s, &admissions[i]})
		}
	}
	return admissions, c.submitOffers(ctx, queueName, rest)
}

// submitOffers gives every offer its answer.
func (c *Client) submitOffers(ctx context.Context, queueName string, rest []offer) error {
	err := checkQueueName(queueName)
	if err == nil {
		rest, err = c.submitPieces(ctx, queueName, rest)
	}
	for i := range rest {
		rest[i].admission.Err = err
	}
	return err
}

// An offer is a valid submission and the place for its answer.
type offer struct {
	submission queue.Submission
	admission  *queue.Admission
}

// submitPieces returns the offers that an error left unanswered.
func (c *Client) submitPieces(ctx context.Context, queueName string, rest []offer) ([]offer, error) {
	limit := c.transport.maxBytes()
	for len(rest) > 0 {
		p := piece{limit: limit}
		for i := range rest {
			if !p.add(submissionSize(&rest[i].submission)) {
				break
			}
		}
		err := c.submitPiece(ctx, queueName, rest[:p.count])
		switch tooLarge := errors.Is(err, queue.ErrBodyTooLarge); {
		case tooLarge && p.count > 1: // a proxy on the way has a lower limit
			limit = p.size / 2
			continue
		case tooLarge:
			rest[0].admission.Err = err
		case err != nil:
			return rest, err
		}
		rest = rest[p.count:]
	}
	return nil, nil
}

func (c *Client) submitPiece(ctx context.Context, queueName string, offers []offer) error {
	request := wire.BatchRequest{Jobs: make([]wire.Submission, len(offers))}
	for i := range offers {
		request.Jobs[i] = wire.SubmissionOf(&offers[i].submission)
	}
	response, err := exchange[wire.BatchResponse](ctx, c.transport, wire.VerbBatch, queueName, request)
	if err != nil {
		return err
	}
	if len(response.Results) != len(offers) {
		return miscounted(c.transport.where(wire.VerbBatch, queueName), len(response.Results), len(offers))
	}
	for i, result := range response.Results {
		switch admission := offers[i].admission; {
		case result.Error != nil:
			admission.Err = result.Err()
		case result.Job != nil:
			admission.Job = result.Job.Job()
		default:
			admission.Err = errors.New("the answer holds neither a job nor a refusal")
		}
	}
	return nil
}

// prepare lowers the meta names, in a map of its own, and validates s.
func prepare(s *queue.Submission) error {
	if len(s.Meta) > 0 {
		meta := make(map[string]string, len(s.Meta))
		for name, value := range s.Meta {
			name = strings.ToLower(name)
			if _, ok := meta[name]; ok {
				return queue.ErrInvalid.Withf("the meta name %.40q is given twice", name)
			}
			meta[name] = value
		}
		s.Meta = meta
	}
	return s.Validate()
}
