package service

import (
	"context"
	"time"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/buffers"
)

// Submit offers jobs to a queue, in order, and answers each.
func (s *Service) Submit(ctx context.Context, q *Queue, subs ...queue.Submission) []queue.Admission {
	if refusals := q.refuseForeign(subs...); refusals != nil {
		return refusals
	}
	if len(q.Limits) == 0 {
		return q.Submit(ctx, subs...)
	}
	admissions, _ := s.throughDoor(ctx, q, subs)
	return admissions
}

// Await waits for an accepted job to end, and returns it as it is then, without
// its payload. The job stays accepted whatever happens, so there is no error:
// if nothing newer can be told, the job comes back as it was given.
func (s *Service) Await(ctx context.Context, q *Queue, accepted queue.Job, wait time.Duration) queue.Job {
	waiting, cancel := s.untilDrained(ctx)
	defer cancel()
	waiting, cancel = context.WithTimeout(waiting, wait)
	defer cancel()
	job, err := q.Await(waiting, accepted.ID)
	if err != nil && waiting.Err() != nil {
		job, err = q.Job(ctx, accepted.ID)
	}
	if err != nil {
		return accepted
	}
	job.Payload, job.Duplicate = queue.Payload{}, accepted.Duplicate
	return job
}

// A Batch is a parsed batch request.
type Batch struct {
	// Submissions are the jobs that could be read, in order.
	Submissions []queue.Submission
	faults      []error // one for each job of the request; nil for those that could be read
}

// ParseBatch reads a batch request. A job that cannot be read is refused alone.
// held is made to hold what the batch takes until it is answered, and beside bytes for data and all else.
func ParseBatch(data []byte, held *buffers.Reservation, beside int) (*Batch, error) {
	err := held.Resize(beside + wire.DecodedSize(data))
	if err != nil {
		return nil, err
	}
	var request wire.BatchRequest
	if err := wire.ParseRequest(data, &request); err != nil {
		return nil, err
	}
	if err := checkList("jobs", request.Jobs); err != nil {
		return nil, err
	}
	b := &Batch{Submissions: make([]queue.Submission, 0, len(request.Jobs)), faults: make([]error, len(request.Jobs))}
	size := wire.PayloadCopies * len(data)
	for i := range request.Jobs {
		sub, err := request.Jobs[i].Parse()
		size += wire.Overhead(&sub)
		if b.faults[i] = err; err == nil {
			b.Submissions = append(b.Submissions, sub)
		}
	}
	held.Force(beside + size)
	return b, nil
}

// Len returns the number of jobs in the request.
func (b *Batch) Len() int { return len(b.faults) }

// Response answers the request, given an admission for each of its Submissions.
// If the queue was unavailable for all of them, the whole request is refused.
func (b *Batch) Response(admissions []queue.Admission) (wire.BatchResponse, error) {
	if err := sharedOutage(admissions); err != nil {
		return wire.BatchResponse{}, err
	}
	results := make([]wire.Admission, len(b.faults))
	for i, err := range b.faults {
		if err == nil {
			if err = admissions[0].Err; err == nil {
				results[i].Job = wire.JobOf(&admissions[0].Job)
			}
			admissions = admissions[1:]
		}
		results[i].Refused = wire.Refuse(err)
	}
	return wire.BatchResponse{Results: results}, nil
}

func sharedOutage(admissions []queue.Admission) (err error) {
	for i := range admissions {
		if err = admissions[i].Err; err == nil || !isOutage(err) {
			return nil
		}
	}
	return err
}

func isOutage(err error) bool { return wire.ProblemOf(err).Code == queue.ErrUnavailable.Code }

// checkList refuses a list that is absent. An empty one asks for nothing, and gets it.
func checkList[T any](name string, list []T) error {
	if list == nil {
		return queue.ErrInvalid.Withf(`%s is missing: send {"%[1]s": [...]}`, name)
	}
	return nil
}
