package wire

import (
	"encoding/json"
	"strconv"
	"strings"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/queue"
)

// BatchRequest submits up to [MaxBatch] jobs.
type BatchRequest struct {
	Jobs []Submission `json:"jobs"`
}

// BatchResponse answers each job of a [BatchRequest], in order.
type BatchResponse struct {
	Results []Admission `json:"results"`
	Refused
}

// Admission is either a job or a refusal.
type Admission struct {
	*Job
	Refused
}

// Submission is a [queue.Submission] in JSON. Its values are parsed after the
// batch is, so that a bad one refuses only its own job.
type Submission struct {
	Body           json.RawMessage   `json:"body,omitzero" wire:"payload"`
	BodyBase64     *string           `json:"body_base64,omitzero" wire:"payload"`
	Key            string            `json:"key,omitzero"`
	Cost           json.RawMessage   `json:"cost,omitzero"`
	Deferrable     *bool             `json:"deferrable,omitzero"`
	Priority       string            `json:"priority,omitzero"`
	Delay          string            `json:"delay,omitzero"`
	TTL            string            `json:"ttl,omitzero"`
	IdempotencyKey string            `json:"idempotency_key,omitzero"`
	ContentType    string            `json:"content_type,omitzero"`
	Traceparent    string            `json:"traceparent,omitzero"`
	Meta           map[string]string `json:"meta,omitzero"`
}

// SubmissionOf converts s, which must be valid.
func SubmissionOf(s *queue.Submission) Submission {
	out := Submission{
		Key: s.Key, Deferrable: s.Deferrable, Delay: formatDuration(s.Delay), TTL: formatDuration(s.TTL),
		IdempotencyKey: s.IdempotencyKey, ContentType: s.ContentType, Traceparent: s.Traceparent, Meta: s.Meta,
	}
	out.Body, out.BodyBase64 = formatBytes(s.Body)
	if s.Cost != 0 {
		out.Cost = strconv.AppendInt(nil, s.Cost, 10)
	}
	if s.Priority != queue.Normal {
		out.Priority = s.Priority.String()
	}
	return out
}

// Parse is the inverse of [SubmissionOf].
func (s *Submission) Parse() (queue.Submission, error) {
	out := queue.Submission{
		Payload: queue.Payload{ContentType: s.ContentType, Traceparent: s.Traceparent},
		Key:     s.Key, Deferrable: s.Deferrable, IdempotencyKey: s.IdempotencyKey,
	}
	var errs [7]error
	out.Body, errs[0] = parseBytes("body", s.Body, s.BodyBase64)
	if string(s.Cost) != "null" {
		out.Cost, errs[1] = parseCost("cost", string(s.Cost))
	}
	out.Priority, errs[2] = parsePriority("priority", s.Priority)
	out.Delay, errs[3] = parseDuration("delay", s.Delay)
	out.TTL, errs[4] = parseTTL("ttl", s.TTL)
	for name, value := range s.Meta {
		if err := setMeta(&out, name, value); err != nil {
			errs[5] = err
		}
	}
	errs[6] = deferred.CheckForeign(s.ContentType)
	return out, first(errs[:])
}

func setMeta(s *queue.Submission, name, value string) error {
	name = strings.ToLower(name)
	if _, ok := s.Meta[name]; ok {
		return queue.ErrInvalid.Withf("the meta name %.40q is given twice", name)
	}
	if len(s.Meta) == maxMetaEntries {
		return errTooManyMeta
	}
	if s.Meta == nil {
		s.Meta = make(map[string]string)
	}
	s.Meta[name] = value
	return nil
}

// PublishAck answers a submission over NATS. It is a JetStream publish
// acknowledgement with the job's fields added.
type PublishAck struct {
	Stream string `json:"stream,omitzero"`
	*Job
	Error *PublishError `json:"error,omitzero"`
}

// PublishError is a refusal in the shape of a JetStream API error.
type PublishError struct {
	Status      int    `json:"code"` // as over HTTP
	ErrCode     int    `json:"err_code"`
	Description string `json:"description"` // "code: detail"
	Code        string `json:"reason"`
	RetryAfter  int64  `json:"retry_after,omitzero"`
}

// JetStream's own error numbers, so that clients which know them react rightly.
const (
	jsBadRequest     = 10003
	jsNotAvailable   = 10008
	jsMessageTooBig  = 10054
	jsStreamNotFound = 10059
	jsStoreFailed    = 10077 // what a full stream answers
)

// PublishErrorOf describes err.
func PublishErrorOf(err error) *PublishError {
	p := ProblemOf(err)
	out := &PublishError{
		Status: p.Status, ErrCode: jsBadRequest, Description: p.Err().Error(), Code: p.Code, RetryAfter: p.RetryAfter,
	}
	switch {
	case p.Code == queue.ErrUnavailable.Code:
		out.ErrCode = jsNotAvailable
	case p.Code == queue.ErrBodyTooLarge.Code:
		out.ErrCode = jsMessageTooBig
	case p.Code == queue.ErrUnknownQueue.Code:
		out.ErrCode = jsStreamNotFound
	case p.RetryAfter > 0:
		out.ErrCode = jsStoreFailed
	}
	return out
}
