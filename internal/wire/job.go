package wire

import (
	"time"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/queue"
)

// Job is a [queue.Job] in JSON.
type Job struct {
	ID         string         `json:"id"`
	Seq        uint64         `json:"seq"`
	Queue      string         `json:"queue"`
	Key        string         `json:"key"`
	State      queue.State    `json:"state"`
	Duplicate  bool           `json:"duplicate,omitzero"`
	Position   *int           `json:"position,omitzero"`
	ETA        time.Time      `json:"eta,omitzero"`
	Cost       int64          `json:"cost,omitzero"`
	Priority   queue.Priority `json:"priority"`
	Deferrable bool           `json:"deferrable"`
	Attempt    int            `json:"attempt"`
	CreatedAt  time.Time      `json:"created_at"`
	EndedAt    time.Time      `json:"ended_at,omitzero"`

	Lease   string `json:"lease,omitzero"`
	LeaseMS int64  `json:"lease_ms,omitzero"`

	ContentType  string            `json:"content_type,omitzero"`
	Traceparent  string            `json:"traceparent,omitzero"`
	Meta         map[string]string `json:"meta,omitzero"`
	Body         *string           `json:"body,omitzero"`
	BodyBase64   []byte            `json:"body_base64,omitzero"`
	Result       *string           `json:"result,omitzero"`
	ResultBase64 []byte            `json:"result_base64,omitzero"`
	LastError    string            `json:"last_error,omitzero"`
}

// JobOf converts j. A nil body or result is left out; an empty one is "".
// It is how every job leaves Sluice, so it withholds a deferred request's secrets.
func JobOf(j *queue.Job) *Job {
	out := &Job{
		ID: j.ID, Seq: j.Seq, Queue: j.Queue, Key: j.Key, State: j.State, Duplicate: j.Duplicate,
		ETA: j.ETA.UTC(), Cost: j.Cost, Priority: j.Priority, Deferrable: j.Deferrable, Attempt: j.Attempt,
		CreatedAt: j.CreatedAt.UTC(), EndedAt: j.EndedAt.UTC(),
		Lease: j.Lease, LeaseMS: j.LeaseFor.Milliseconds(),
		ContentType: j.ContentType, Traceparent: j.Traceparent, Meta: j.Meta, LastError: j.LastError,
	}
	if j.State == queue.Queued || j.State == queue.Parked {
		out.Position = new(j.Position)
	}
	body, result := deferred.Shown(j)
	out.Body, out.BodyBase64 = split(body)
	out.Result, out.ResultBase64 = split(result)
	return out
}

// JobsOf converts jobs. The result is never nil, so that it is [] in JSON.
func JobsOf(jobs []queue.Job) []*Job {
	out := make([]*Job, len(jobs))
	for i := range jobs {
		out[i] = JobOf(&jobs[i])
	}
	return out
}

// Job is the inverse of [JobOf].
func (j *Job) Job() queue.Job {
	out := queue.Job{
		ID: j.ID, Seq: j.Seq, Queue: j.Queue, Key: j.Key, State: j.State, Duplicate: j.Duplicate,
		ETA: j.ETA, Cost: j.Cost, Priority: j.Priority, Deferrable: j.Deferrable, Attempt: j.Attempt,
		CreatedAt: j.CreatedAt, EndedAt: j.EndedAt,
		Lease: j.Lease, LeaseFor: time.Duration(j.LeaseMS) * time.Millisecond,
		Payload: queue.Payload{
			Body: join(j.Body, j.BodyBase64), ContentType: j.ContentType, Traceparent: j.Traceparent, Meta: j.Meta,
		},
		Result: join(j.Result, j.ResultBase64), LastError: j.LastError,
	}
	if j.Position != nil {
		out.Position = *j.Position
	}
	return out
}

func split(data []byte) (text *string, binary []byte) {
	if data != nil && utf8.Valid(data) {
		return new(string(data)), nil
	}
	return nil, data
}

func join(text *string, binary []byte) []byte {
	if text != nil {
		return []byte(*text)
	}
	return binary
}
