package outflow

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

const (
	// replicateWithin is how long a message is given to be stored, before its id is taken to be stuck.
	replicateWithin = time.Second
	// maxRenames bounds the ids under which one try publishes a job.
	maxRenames = 1000
	// maxRefusals bounds the jobs that are remembered as refused. Past it, the old ones are forgotten.
	maxRefusals = 10_000

	codeMessageTooLarge jetstream.ErrorCode = 10054
	codeHeadersTooLarge jetstream.ErrorCode = 10097
	codeIDInProcess     jetstream.ErrorCode = 10158
)

// errIDInProcess means that the stream knows the message's id, and has stored no message with it so far.
var errIDInProcess = errors.New("the stream has a message with this id in process")

// refusals are the jobs that the stream is known to have refused at their last try.
type refusals struct {
	mu   sync.Mutex
	jobs map[string]time.Time // by id
}

func (r *refusals) add(id string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.jobs) >= maxRefusals {
		maps.DeleteFunc(r.jobs, func(_ string, at time.Time) bool { return time.Since(at) > time.Minute })
	}
	if len(r.jobs) < maxRefusals {
		r.jobs[id] = time.Now()
	}
}

// take reports whether the job was refused, and forgets that.
func (r *refusals) take(id string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, found := r.jobs[id]
	delete(r.jobs, id)
	return found
}

// publish sends the job now, so that jobs keep their order, and settles it when
// the stream answers. A job that was refused before may have to be sent more than
// once, so the next one waits for it.
func (r *relaying) publish(job *queue.Job) {
	wasRefused := r.refusals.take(job.ID)
	var future jetstream.PubAckFuture
	err := r.failed()
	if err == nil {
		future, err = r.send(job, job.ID)
	} else if wasRefused {
		r.refusals.add(job.ID)
	}
	r.publishing.Add(1)
	r.courier.running.Go(func() {
		r.courier.carry(job, func(ctx context.Context) queue.Settlement {
			defer r.publishing.Done()
			if err != nil {
				return r.refused(err)
			}
			ack, err := r.await(ctx, future)
			if errors.Is(err, errIDInProcess) {
				ack, err = r.resend(ctx, job, wasRefused)
			}
			if err == nil {
				return r.published(ack)
			}
			if streams.CodeOf(err) != 0 {
				r.refusals.add(job.ID)
			}
			return r.refused(err)
		})
	})
	if wasRefused {
		r.publishing.Wait()
	}
}

func (r *relaying) send(job *queue.Job, id string) (jetstream.PubAckFuture, error) {
	msg := &nats.Msg{Subject: r.Subject, Data: job.Body, Header: sourceHeaders(job)}
	describe(job, msg.Header.Set)
	return r.js.PublishMsgAsync(msg, jetstream.WithMsgID(id), jetstream.WithRetryAttempts(0))
}

// await returns an acknowledgement only if it shows that the relay's stream has stored the message.
func (r *relaying) await(ctx context.Context, future jetstream.PubAckFuture) (*jetstream.PubAck, error) {
	select {
	case ack := <-future.Ok():
		switch {
		case ack.Stream != r.Stream || r.domain != "" && ack.Domain != r.domain:
			return nil, fmt.Errorf("the stream %s in the JetStream domain %q takes the subject too", ack.Stream, ack.Domain)
		case ack.Sequence == 0: // as 2.10 says it
			return nil, errIDInProcess
		}
		return ack, nil
	case err := <-future.Err():
		if streams.CodeOf(err) == codeIDInProcess {
			err = errIDInProcess
		}
		return nil, err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// resend publishes a job whose id is in process, under the first id that is not.
// Unless the job is known to have been refused, an earlier try is first given time to be stored.
func (r *relaying) resend(ctx context.Context, job *queue.Job, wasRefused bool) (ack *jetstream.PubAck, err error) {
	if !wasRefused && !wake.Sleep(ctx, replicateWithin) {
		return nil, ctx.Err()
	}
	err = errIDInProcess
	for n, id := 1, job.ID; n <= maxRenames && errors.Is(err, errIDInProcess); n, id = n+1, fmt.Sprint(job.ID, ".", n+1) {
		var future jetstream.PubAckFuture
		future, err = r.send(job, id)
		if err == nil {
			ack, err = r.await(ctx, future)
		}
	}
	return ack, err
}

func (r *relaying) failed() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failure
}

func (r *relaying) published(ack *jetstream.PubAck) queue.Settlement {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.recent = append(r.recent, stored{ack.Sequence, time.Now()})
	return queue.Settlement{Outcome: queue.OutcomeDone, Downstream: queue.DownstreamUp}
}

// refused blames the job only for its size.
func (r *relaying) refused(cause error) queue.Settlement {
	r.mu.Lock()
	defer r.mu.Unlock()
	if errors.Is(cause, r.failure) { // the job was not sent, so that it cannot pass the one that failed
		return queue.Settlement{Outcome: queue.OutcomeRelease, Error: cause.Error()}
	}
	err := fmt.Errorf("publishing to %s: %w", r.Subject, cause)
	if code := streams.CodeOf(err); errors.Is(err, nats.ErrMaxPayload) || code == codeMessageTooLarge || code == codeHeadersTooLarge {
		return queue.Settlement{Outcome: queue.OutcomeFail, Error: err.Error()}
	}
	r.failure = err
	return queue.Settlement{Outcome: queue.OutcomeRelease, Downstream: queue.DownstreamDown, Error: err.Error()}
}
