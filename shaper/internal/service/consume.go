package service

import (
	"context"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/buffers"
)

// answerGrowth is about how many times their payloads the jobs of a pull take while it is answered.
const answerGrowth = 4

// Pull answers a pull request with jobs that come to about maxBytes at most. held
// is grown by what the answer takes, and there are fewer jobs if it has little room.
func (s *Service) Pull(ctx context.Context, q *Queue, data []byte, maxBytes int64, held *buffers.Reservation) ([]queue.Job, error) {
	if err := q.refusePulls(); err != nil {
		return nil, err
	}
	var request wire.PullRequest
	if err := wire.ParseRequest(data, &request); err != nil {
		return nil, err
	}
	most, wait, err := request.Parse()
	if err != nil {
		return nil, err
	}
	if s.draining.Err() != nil {
		return nil, errStopping
	}
	waiting, cancel := s.untilDrained(ctx)
	defer cancel()
	maxBytes = max(1, min(maxBytes, int64(held.Room()/answerGrowth)))
	jobs, err := q.Pull(waiting, durable.Pull{Max: most, Wait: wait, MaxBytes: maxBytes})
	if err != nil && s.draining.Err() != nil {
		return nil, nil // its wait is cut short, no more
	}
	// A reload during the wait may have closed the queue to consumers.
	now, refusal := s.Queue(q.Name)
	if refusal == nil {
		refusal = now.refusePulls()
	}
	if refusal == nil && err != nil {
		return nil, err
	}
	if refusal == nil {
		return q.keepWhatFits(ctx, q.Screen(ctx, jobs), held)
	}
	if len(jobs) > 0 {
		q.GiveBack(ctx, Leases(jobs))
	}
	return nil, refusal
}

// keepWhatFits reserves the answer's memory for as many of the jobs as it can, and
// gives the others back. A pull cannot reserve it beforehand, as it may wait for minutes.
func (q *Queue) keepWhatFits(ctx context.Context, jobs []queue.Job, held *buffers.Reservation) ([]queue.Job, error) {
	size, room, kept := held.Size(), held.Room(), 0
	for ; kept < len(jobs); kept++ {
		more := wire.AnswerSize(&jobs[kept])
		if kept > 0 && size+more > room {
			break
		}
		size += more
	}
	err := held.Resize(size)
	if err != nil {
		kept = 0
	}
	if kept < len(jobs) {
		leases := Leases(jobs[kept:])
		clear(jobs[kept:]) // so that their payloads are not kept meanwhile
		q.GiveBack(ctx, leases)
	}
	return jobs[:kept], err
}

func (q *Queue) refusePulls() error {
	switch {
	case q.Deferring:
		return errDeferring
	case q.Delivered:
		return queue.ErrInvalid.Withf("queue %s cannot be pulled from: it has a deliver section, so Sluice sends its jobs out itself", q.Name)
	}
	return nil
}

// GiveBack releases pulled jobs that did not reach their consumer. Should that
// fail, their leases lapse.
func (q *Queue) GiveBack(ctx context.Context, leases []string) {
	settlements := make([]queue.Settlement, len(leases))
	for i, lease := range leases {
		settlements[i] = queue.Settlement{Lease: lease, Outcome: queue.OutcomeRelease}
	}
	_, _ = q.Settle(context.WithoutCancel(ctx), settlements...)
}

// Leases returns the lease of each job.
func Leases(jobs []queue.Job) []string {
	leases := make([]string, len(jobs))
	for i := range jobs {
		leases[i] = jobs[i].Lease
	}
	return leases
}

// Settle answers a settle request. A settlement that cannot be read is refused alone.
// held and beside are as for [ParseBatch].
func (s *Service) Settle(ctx context.Context, q *Queue, data []byte, held *buffers.Reservation, beside int) (wire.SettleResponse, error) {
	err := held.Resize(beside + wire.DecodedSize(data))
	if err != nil {
		return wire.SettleResponse{}, err
	}
	var request wire.SettleRequest
	if err := wire.ParseRequest(data, &request); err != nil {
		return wire.SettleResponse{}, err
	}
	if err := checkList("settlements", request.Settlements); err != nil {
		return wire.SettleResponse{}, err
	}
	held.Force(beside + wire.PayloadCopies*len(data) + len(request.Settlements)*wire.SettlementOverhead)
	results := make([]wire.Settled, len(request.Settlements))
	settlements := make([]queue.Settlement, 0, len(results))
	for i := range request.Settlements {
		settlement, err := request.Settlements[i].Parse()
		if results[i].Refused = wire.Refuse(err); err == nil {
			settlements = append(settlements, settlement)
		}
	}
	refusals, err := q.Settle(ctx, settlements...)
	if err != nil {
		return wire.SettleResponse{}, err
	}
	for i := range results {
		if results[i].Error == nil {
			results[i] = wire.Settled{OK: refusals[0] == nil, Refused: wire.Refuse(refusals[0])}
			refusals = refusals[1:]
		}
	}
	return wire.SettleResponse{Results: results}, nil
}
