package service

import (
	"context"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

// Pull answers a pull request with jobs that come to about maxBytes at most.
func (s *Service) Pull(ctx context.Context, q *Queue, data []byte, maxBytes int64) ([]queue.Job, error) {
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
	jobs, err := q.Pull(waiting, durable.Pull{Max: most, Wait: wait, MaxBytes: maxBytes})
	if err != nil && s.draining.Err() != nil {
		return nil, nil // its wait is cut short, no more
	}
	// A reload during the wait may have closed the queue to consumers.
	now, refusal := s.Queue(q.Name)
	if refusal == nil {
		refusal = now.refusePulls()
	}
	if refusal == nil {
		return q.Screen(ctx, jobs), err
	}
	if len(jobs) > 0 {
		q.GiveBack(ctx, Leases(jobs))
	}
	return nil, refusal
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
func (s *Service) Settle(ctx context.Context, q *Queue, data []byte) (wire.SettleResponse, error) {
	var request wire.SettleRequest
	if err := wire.ParseRequest(data, &request); err != nil {
		return wire.SettleResponse{}, err
	}
	if err := checkList("settlements", request.Settlements); err != nil {
		return wire.SettleResponse{}, err
	}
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
