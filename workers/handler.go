package workers

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

const maxErrorBytes = 4 * units.KiB

// A Handler does one job. With a nil error the job is done, and result is kept
// with it. A plain error uses an attempt, and the job comes back after the
// queue's backoff; [Fail], [RetryAfter] and [Throttled] choose otherwise, and
// may be wrapped. Beside an error, result is ignored.
//
// ctx has the values of the context given to [Client.Consume], but outlives it.
// It is cancelled when the drain times out, or when the lease is lost: then
// [context.Cause] matches [queue.ErrLeaseLost], the job may be running
// elsewhere, and what the handler returns is discarded.
type Handler func(ctx context.Context, job *queue.Job) (result []byte, err error)

// Fail returns an error that makes a handler's job dead at once, whatever
// attempts it has left. It does so even if err is nil.
func Fail(err error) error {
	return &outcomeError{outcome: queue.OutcomeFail, cause: err}
}

// RetryAfter returns an error that uses an attempt and brings a handler's job
// back after d. Zero or less means the queue's backoff. err may be nil.
func RetryAfter(d time.Duration, err error) error {
	return &outcomeError{outcome: queue.OutcomeRetry, after: d, cause: err}
}

// Throttled returns an error that says the downstream pushed back: the job's
// whole key rests for d, and no attempt is used. Zero or less means the queue's
// first backoff. err may be nil.
func Throttled(d time.Duration, err error) error {
	return &outcomeError{outcome: queue.OutcomeThrottled, after: d, cause: err}
}

type outcomeError struct {
	outcome queue.Outcome
	after   time.Duration
	cause   error
}

func (e *outcomeError) Error() string {
	if e.cause == nil {
		return "the handler chose the outcome " + e.outcome.String()
	}
	return e.cause.Error()
}

func (e *outcomeError) Unwrap() error { return e.cause }

// errDrainTimeout is the cause with which a drain cancels its handlers.
var errDrainTimeout = errors.New("the consumer is stopping, and its drain timeout has passed")

// settlementOf reads what a handler that was given ctx returned.
func settlementOf(ctx context.Context, result []byte, err error) queue.Settlement {
	if err == nil {
		// It is sent later, when the handler may have used its buffer again.
		return queue.Settlement{Outcome: queue.OutcomeDone, Result: bytes.Clone(result)}
	}
	chosen, chose := errors.AsType[*outcomeError](err)
	// An interruption seldom wraps the context's error: think of a killed child
	// process. So every plain error after the cancellation is put down to it.
	interrupted := !chose || errors.Is(err, context.Canceled) || errors.Is(err, errDrainTimeout)
	if interrupted && errors.Is(context.Cause(ctx), errDrainTimeout) {
		return queue.Settlement{Outcome: queue.OutcomeRelease}
	}
	s := queue.Settlement{Outcome: queue.OutcomeRetry, Error: cut(err.Error(), maxErrorBytes)}
	if chose {
		s.Outcome, s.After = chosen.outcome, min(max(chosen.after, 0), units.MaxDuration)
	}
	return s
}

// cut returns text as valid UTF-8 of at most limit bytes.
func cut(text string, limit int) string {
	text = strings.ToValidUTF8(text, "\uFFFD")
	if len(text) <= limit {
		return text
	}
	for !utf8.RuneStart(text[limit]) {
		limit--
	}
	return strings.Clone(text[:limit]) // lets go of the rest
}
