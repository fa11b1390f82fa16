package outflow

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

const (
	// A relay that holds back asks the consumer again after a time that doubles between these.
	firstLook, lastLook = time.Millisecond, 250 * time.Millisecond
	// lookEvery is how often a relay with room asks, to notice a consumer that was deleted.
	lookEvery = 5 * time.Second
	// countLag is how long a consumer may take to count a message that its stream has stored.
	countLag = time.Second

	codeMessageTooLarge jetstream.ErrorCode = 10054
	codeHeadersTooLarge jetstream.ErrorCode = 10097
)

// relaySize is for a relay's stream in an account that requires max_bytes. It
// holds only what waits for the consumer, and the relay holds back while it is full.
var relaySize = streams.Size{Want: 64 * units.MiB, Shares: 4}

// A Relay publishes each job to a JetStream subject, with the job's id as the
// message's. It creates the stream and the consumer if they are absent, and
// alters neither.
type Relay struct {
	Broker
	Subject, Stream, Consumer string
	// MaxPending is how many messages may be waiting for the consumer before the relay holds back.
	MaxPending int
}

// Run implements [Runner].
func (r *Relay) Run(ctx context.Context, q Queue) {
	c, finish := newCourier(ctx, q)
	defer finish()
	r.keepAttached(ctx, q, "relay", func(js jetstream.JetStream, attached func()) error {
		consumer, err := r.attach(ctx, js)
		if err != nil {
			return err
		}
		attached()
		run := &relaying{Relay: r, courier: c, js: js, consumer: consumer}
		return run.relay(ctx)
	})
}

func (r *Relay) attach(ctx context.Context, js jetstream.JetStream) (watched, error) {
	stream, err := js.Stream(ctx, r.Stream)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		// A work queue keeps a message until it is acknowledged, and no longer.
		config := jetstream.StreamConfig{Name: r.Stream, Subjects: []string{r.Subject}, Retention: jetstream.WorkQueuePolicy, Replicas: r.Replicas}
		stream, err = streams.Create(ctx, js, config, relaySize)
	}
	if err != nil {
		return nil, fmt.Errorf("stream %s: %w", r.Stream, err)
	}
	config := &stream.CachedInfo().Config
	if !overlapsAny(config.Subjects, r.Subject) {
		return nil, fmt.Errorf("stream %s does not take the subject %s", r.Stream, r.Subject)
	}
	if err := r.checkForeign(config); err != nil {
		return nil, err
	}

	consumer, err := stream.Consumer(ctx, r.Consumer)
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		consumer, err = stream.CreateConsumer(ctx, jetstream.ConsumerConfig{Durable: r.Consumer, FilterSubject: r.Subject})
	}
	if errors.Is(err, jetstream.ErrNotPullConsumer) {
		return r.watch(stream.PushConsumer(ctx, r.Consumer))
	}
	return r.watch(consumer, err)
}

// A watched consumer is a pull or a push consumer.
type watched interface {
	Info(context.Context) (*jetstream.ConsumerInfo, error)
	CachedInfo() *jetstream.ConsumerInfo
}

func (r *Relay) watch(consumer watched, err error) (watched, error) {
	if err != nil {
		return nil, fmt.Errorf("consumer %s: %w", r.Consumer, err)
	}
	config := &consumer.CachedInfo().Config
	filters := config.FilterSubjects
	if config.FilterSubject != "" {
		filters = []string{config.FilterSubject}
	}
	if len(filters) > 0 && !overlapsAny(filters, r.Subject) {
		return nil, fmt.Errorf("consumer %s does not read the subject %s", r.Consumer, r.Subject)
	}
	return consumer, nil
}

// relaying is a relay that has found its stream and consumer.
type relaying struct {
	*Relay
	courier  *courier
	js       jetstream.JetStream
	consumer watched

	publishing sync.WaitGroup
	mu         sync.Mutex
	recent     []stored // since about countLag ago
	failure    error    // of a publish
}

type stored struct {
	seq uint64
	at  time.Time
}

// relay returns why it cannot go on.
func (r *relaying) relay(ctx context.Context) error {
	for pause := firstLook; ; {
		room, err := r.room(ctx)
		if err != nil {
			return err
		}
		if room <= 0 {
			wake.Sleep(ctx, pause)
			pause = min(2*pause, lastLook)
			continue
		}
		pause = firstLook
		for until := time.Now().Add(lookEvery); room > 0 && ctx.Err() == nil && time.Now().Before(until); {
			for _, job := range r.courier.pull(ctx, room, lookEvery) {
				room--
				r.publish(&job)
			}
		}
	}
}

// room returns how many more messages may be published.
func (r *relaying) room(ctx context.Context) (int, error) {
	r.publishing.Wait()
	if r.failure != nil {
		return 0, r.failure
	}
	info, err := r.consumer.Info(ctx)
	if err != nil {
		return 0, fmt.Errorf("consumer %s: %w", r.Consumer, err)
	}
	r.recent = slices.DeleteFunc(r.recent, func(m stored) bool { return m.seq <= info.Delivered.Stream || time.Since(m.at) > countLag })
	return r.MaxPending - max(int(min(info.NumPending, uint64(r.MaxPending))), len(r.recent)), nil
}

// publish sends the job now, so that jobs keep their order, and settles it when the stream answers.
func (r *relaying) publish(job *queue.Job) {
	msg := &nats.Msg{Subject: r.Subject, Data: job.Body, Header: sourceHeaders(job)}
	describe(job, msg.Header.Set)
	future, err := r.js.PublishMsgAsync(msg, jetstream.WithMsgID(job.ID), jetstream.WithRetryAttempts(0))
	r.publishing.Add(1)
	r.courier.running.Go(func() {
		r.courier.carry(job, func(ctx context.Context) queue.Settlement {
			defer r.publishing.Done()
			if err == nil {
				select {
				case ack := <-future.Ok():
					return r.published(ack)
				case err = <-future.Err():
				case <-ctx.Done():
					err = ctx.Err()
				}
			}
			return r.refused(err)
		})
	})
}

func (r *relaying) published(ack *jetstream.PubAck) queue.Settlement {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.recent = append(r.recent, stored{ack.Sequence, time.Now()})
	return queue.Settlement{Outcome: queue.OutcomeDone, Downstream: queue.DownstreamUp}
}

// refused blames the job only for its size.
func (r *relaying) refused(err error) queue.Settlement {
	err = fmt.Errorf("publishing to %s: %w", r.Subject, err)
	api, _ := errors.AsType[*jetstream.APIError](err)
	tooLarge := errors.Is(err, nats.ErrMaxPayload) || api != nil && (api.ErrorCode == codeMessageTooLarge || api.ErrorCode == codeHeadersTooLarge)
	if tooLarge {
		return queue.Settlement{Outcome: queue.OutcomeFail, Error: err.Error()}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failure = err
	return queue.Settlement{Outcome: queue.OutcomeRelease, Downstream: queue.DownstreamDown, Error: err.Error()}
}
