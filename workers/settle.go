package workers

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"time"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// briefErrorBytes is what is kept of an error text that made its request too large.
const briefErrorBytes = 100

// A settler empties an outbox, one request at a time. Each request carries what
// gathered during the one before, so batches grow with the load and nothing
// waits for a batch to fill.
type settler struct {
	transport transport
	queueName string
	outbox    *outbox
	log       *slog.Logger
	fail      func(error) // stops the consumer, which must not take jobs that it cannot settle
	down      outage
	limit     int // lowered when something on the way refuses a request for its size
}

func newSettler(t transport, queueName string, o *outbox, log *slog.Logger, fail func(error)) *settler {
	return &settler{
		transport: t, queueName: queueName, outbox: o, log: log, fail: fail,
		down: outage{log: log, verb: wire.VerbSettle}, limit: math.MaxInt,
	}
}

func (s *settler) run(ctx context.Context) {
	var p piece
	var messages []message
	take := func() bool {
		p = piece{limit: min(s.limit, s.transport.maxBytes())}
		messages = s.outbox.take(&p)
		return len(messages) > 0
	}
	for s.outbox.filled.await(ctx, take) {
		sent := time.Now()
		results, err := s.send(ctx, messages)
		switch tooLarge := errors.Is(err, queue.ErrBodyTooLarge); {
		case err != nil && ctx.Err() != nil:
			return
		case tooLarge && len(messages) > 1:
			s.limit = p.size / 2
			for i := range messages {
				s.outbox.again(&messages[i])
			}
			continue
		case err != nil && !tooLarge && !transient(err):
			s.fail(err)
		}
		s.conclude(ctx, messages, results, err, sent)
	}
}

func (s *settler) send(ctx context.Context, messages []message) ([]wire.Settled, error) {
	request := wire.SettleRequest{Settlements: make([]wire.Settlement, len(messages))}
	for i := range messages {
		request.Settlements[i] = wire.SettlementOf(&messages[i].settlement)
	}
	response, err := exchange[wire.SettleResponse](ctx, s.transport, wire.VerbSettle, s.queueName, request)
	if err == nil && len(response.Results) != len(messages) {
		err = miscounted(s.transport.where(wire.VerbSettle, s.queueName), len(response.Results), len(messages))
	}
	return response.Results, err
}

// conclude acts on each message's result, or on requestErr for them all, and
// backs off if any has to be repeated.
func (s *settler) conclude(ctx context.Context, messages []message, results []wire.Settled, requestErr error, sent time.Time) {
	var lost, dropped tally
	var unavailable error
	for i := range messages {
		m, err := &messages[i], requestErr
		if err == nil {
			err = results[i].Err()
		}
		if transient(err) {
			unavailable = err
		} else {
			s.down.end()
		}
		switch {
		case errors.Is(err, queue.ErrLeaseLost):
			lost.add(m, err)
			if m.extension() {
				s.outbox.lose(m.lease, err)
			} else {
				s.outbox.remove(m.lease, true)
			}
		case transient(err) && !s.outbox.lapsed(m):
			s.outbox.again(m)
		case m.extension(): // after a refusal too: the next one may fare better
			s.outbox.extended(m.lease, sent)
		case err == nil:
			s.outbox.remove(m.lease, true)
		case errors.Is(err, queue.ErrBodyTooLarge) && shrink(&m.settlement, err):
			s.log.Warn("a settlement was too large", "job", m.lease.jobID, "outcome", m.settlement.Outcome, "cause", err)
			s.outbox.again(m)
		default:
			dropped.add(m, err)
			s.outbox.remove(m.lease, false)
		}
	}
	lost.report(s.log, "leases were lost; their jobs may run again")
	dropped.report(s.log, "settlements were given up; their jobs may run again")
	if unavailable != nil {
		s.down.pause(ctx, unavailable)
	}
}

// shrink rewrites a settlement that was refused for its size, and reports
// false if nothing is left to take out.
func shrink(s *queue.Settlement, refusal error) bool {
	switch {
	case len(s.Result) > 0:
		// Not a retry, which would do the work again for the same result.
		text := fmt.Sprintf("the handler succeeded, but its result of %d bytes is too large: %v", len(s.Result), refusal)
		*s = queue.Settlement{Lease: s.Lease, Outcome: queue.OutcomeFail, Error: cut(text, maxErrorBytes)}
	case len(s.Error) > briefErrorBytes:
		s.Error = cut(s.Error, briefErrorBytes)
	default:
		return false
	}
	return true
}

// A tally makes one line of log of the like failures in one request.
type tally struct {
	count int
	jobID string
	err   error
}

func (t *tally) add(m *message, err error) {
	if t.count++; t.count == 1 {
		t.jobID, t.err = m.lease.jobID, err
	}
}

func (t *tally) report(log *slog.Logger, text string) {
	if t.count > 0 {
		log.Warn(text, "count", t.count, "first_job", t.jobID, "cause", t.err)
	}
}
