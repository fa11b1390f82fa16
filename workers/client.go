package workers

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// answerWithin is how long Sluice may take beyond any wait that was asked of
// it: its own bound of six seconds, and one for the network.
const answerWithin = 7 * time.Second

// A Client talks to one Sluice. Make it with [NewHTTP] or [NewNATS]. It is safe
// for concurrent use, and needs no closing.
type Client struct {
	transport transport
	combiner  *combiner // nil if every call has a request of its own
}

// A transport carries requests to Sluice. Queue names have been checked.
type transport interface {
	submit(ctx context.Context, queueName string, s *queue.Submission) (queue.Job, error)
	// call exchanges JSON. A request that is too large to send is a
	// [queue.ErrBodyTooLarge].
	call(ctx context.Context, verb, queueName string, request []byte) ([]byte, error)
	newPuller(queueName string) puller
	// maxBytes is the size of the largest request that call can send.
	maxBytes() int
	// where names the destination of a verb, for messages.
	where(verb, queueName string) string
}

// A puller makes one consumer's pulls, one at a time.
type puller interface {
	// wait is how long a pull should ask Sluice to wait for a job.
	wait() time.Duration
	// pull is abandoned when ctx ends, but returns an answer that came meanwhile.
	pull(ctx context.Context, request []byte) ([]byte, error)
	close()
}

// An answer is a wire type that may hold a refusal of the whole request.
type answer interface{ Err() error }

func decode[A answer](t transport, verb, queueName string, data []byte) (A, error) {
	var out A
	if wire.ParseAnswer(data, &out) != nil {
		return out, notSluice(t.where(verb, queueName), data)
	}
	return out, out.Err()
}

func exchange[A answer, R wire.BatchRequest | wire.SettleRequest | wire.CheckRequest](
	ctx context.Context, t transport, verb, queueName string, request R,
) (A, error) {
	var none A
	data, err := wire.Marshal(request)
	if err != nil {
		return none, err
	}
	if data, err = t.call(ctx, verb, queueName, data); err != nil {
		return none, err
	}
	return decode[A](t, verb, queueName, data)
}

func checkQueueName(name string) error {
	if err := wire.CheckName(name); err != nil {
		return queue.ErrInvalid.Withf("queue: %v", err)
	}
	return nil
}

var errNoAnswer = errors.New("no answer in time")

// unreachable explains a request that got no answer. ctx is the caller's own:
// if it has ended, Sluice is not to blame.
func unreachable(ctx context.Context, where string, cause error) error {
	if err := ctx.Err(); err != nil {
		return fmt.Errorf("asking %s: %w", where, err)
	}
	return queue.ErrUnavailable.Withf("cannot reach Sluice at %s: %v", where, cause)
}

func notSluice(where string, data []byte) error {
	return fmt.Errorf("the answer from %s is not Sluice's: %.200q", where, data)
}

func miscounted(where string, got, want int) error {
	return fmt.Errorf("the answer from %s has %d results, not %d", where, got, want)
}

// transient reports whether the same request may succeed later.
func transient(err error) bool {
	refusal, ok := errors.AsType[*queue.Error](err)
	return ok && (refusal.RetryAfter > 0 || refusal.Is(queue.ErrUnavailable) || refusal.Is(wire.ErrRequestTimeout))
}
