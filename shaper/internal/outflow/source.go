package outflow

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const (
	// fetchBatch is no more than a queue admits in one step, so that a job refused
	// for want of room is not passed by a later one of its key.
	fetchBatch = 128
	fetchWait  = 2 * time.Second
	ackWait    = 3 * time.Second
	// asideFor is the time after which a message that was set aside is tried again.
	asideFor = time.Hour
	// A source that waits for room tries again when the queue says, within these bounds.
	soonestRoom, latestRoom = 5 * time.Millisecond, time.Second
)

// A Source makes a deferrable job of each message in an existing stream. It
// acknowledges a message once its job is stored, and makes no second job of a
// redelivery. A message that can never be a job is logged and left unacknowledged.
type Source struct {
	Broker
	Stream  string
	Subject string // a filter; optional
	// OnlyNew skips what the stream holds when the source first reads it.
	OnlyNew bool
	// A job's key is the subject's token number KeyToken, from 1, or else the
	// value of KeyHeader, or else that of Sluice-Key.
	KeyToken  int
	KeyHeader string
}

// Run implements [Runner].
func (s *Source) Run(ctx context.Context, q Queue) {
	run := &sourcing{Source: s, queue: q, log: q.logger().With("stream", s.Stream)}
	run.waiting = trouble{logger: run.log, failing: "the source waits for the queue", works: "the source goes on"}
	s.keepAttached(ctx, q, "source", func(js jetstream.JetStream, attached func()) error {
		consumer, err := s.attach(ctx, js, q.Name)
		if err != nil {
			return err
		}
		attached()
		if consumer.CachedInfo().NumAckPending > 0 {
			wake.Sleep(ctx, ackWait) // until what the last reader held is due again, and so comes first
		}
		for err == nil {
			err = run.fetch(ctx, consumer)
		}
		return err
	})
}

func (s *Source) attach(ctx context.Context, js jetstream.JetStream, queueName string) (jetstream.Consumer, error) {
	stream, err := js.Stream(ctx, s.Stream)
	if err != nil {
		return nil, fmt.Errorf("stream %s: %w", s.Stream, err)
	}
	config := &stream.CachedInfo().Config
	if err := s.checkForeign(config); err != nil {
		return nil, err
	}
	if ownSubjectsOnly := config.Mirror == nil && config.Sources == nil && config.SubjectTransform == nil; ownSubjectsOnly &&
		s.Subject != "" && !overlapsAny(config.Subjects, s.Subject) {
		return nil, fmt.Errorf("stream %s has no subject that matches %s", s.Stream, s.Subject)
	}
	want := jetstream.ConsumerConfig{
		Durable: wire.Stream(s.Namespace, queueName), FilterSubject: s.Subject, AckWait: ackWait,
		MaxAckPending: -1, // messages set aside must not stop the rest
	}
	if s.OnlyNew {
		want.DeliverPolicy = jetstream.DeliverNewPolicy
	}
	consumer, err := stream.Consumer(ctx, want.Durable)
	switch {
	case errors.Is(err, jetstream.ErrConsumerNotFound):
		consumer, err = stream.CreateConsumer(ctx, want)
	case err == nil && consumer.CachedInfo().Config.FilterSubject != s.Subject:
		want = consumer.CachedInfo().Config
		want.FilterSubject = s.Subject
		consumer, err = stream.UpdateConsumer(ctx, want)
	}
	if err != nil {
		return nil, fmt.Errorf("consumer %s of stream %s: %w", want.Durable, s.Stream, err)
	}
	return consumer, nil
}

// sourcing is one call of Run.
type sourcing struct {
	*Source
	queue   Queue
	log     *slog.Logger
	waiting trouble
}

// fetch asks for one batch, and stores its messages as they come.
func (s *sourcing) fetch(ctx context.Context, consumer jetstream.Consumer) error {
	batch, err := consumer.Fetch(fetchBatch, jetstream.FetchMaxWait(fetchWait))
	if err != nil {
		return err
	}
	arriving := batch.Messages()
	for fetched := 0; ; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case first, ok := <-arriving:
			if !ok {
				if err = batch.Error(); err == nil && fetched == 0 {
					_, err = consumer.Info(ctx) // one that was deleted is as silent as an empty stream
				}
				return err
			}
			msgs := []jetstream.Msg{first}
			for range len(arriving) {
				msgs = append(msgs, <-arriving)
			}
			fetched += len(msgs)
			if err := s.store(ctx, msgs); err != nil {
				return err
			}
		}
	}
}

// store returns once each message is a job or is set aside, or ctx has ended.
func (s *sourcing) store(ctx context.Context, arrived []jetstream.Msg) error {
	var msgs []jetstream.Msg
	var subs []queue.Submission
	for _, msg := range arrived {
		if sub, err := s.submission(msg); err != nil {
			s.setAside(msg, err)
		} else {
			msgs, subs = append(msgs, msg), append(subs, sub)
		}
	}
	for len(msgs) > 0 {
		left, pause := 0, latestRoom
		for i, a := range s.queue.Jobs.Submit(ctx, subs...) {
			refusal, _ := errors.AsType[*queue.Error](a.Err)
			switch {
			case a.Err == nil:
				s.acknowledge(msgs[i], a.Job.Duplicate)
			case ctx.Err() != nil:
			case refusal != nil && refusal.RetryAfter == 0 && !refusal.Is(queue.ErrUnavailable):
				s.setAside(msgs[i], a.Err)
			default:
				if refusal != nil {
					pause = min(pause, max(refusal.RetryAfter, soonestRoom))
				}
				s.waiting.begin(a.Err.Error())
				msgs[left], subs[left] = msgs[i], subs[i]
				left++
			}
		}
		if msgs, subs = msgs[:left], subs[:left]; left > 0 && !wake.Sleep(ctx, pause) {
			break
		}
	}
	if ctx.Err() == nil {
		s.waiting.end()
	}
	return ctx.Err()
}

func (s *sourcing) acknowledge(msg jetstream.Msg, duplicate bool) {
	_ = msg.Ack() // if it is lost, the message comes again and is a duplicate
	if duplicate {
		s.queue.Metrics.sourced(s.queue.Name, "duplicate")
	} else {
		s.queue.Metrics.sourced(s.queue.Name, "accepted")
	}
}

// setAside neither acknowledges nor terminates, since either would take the
// message out of a stream with work-queue or interest retention.
func (s *sourcing) setAside(msg jetstream.Msg, cause error) {
	var seq uint64
	if meta, err := msg.Metadata(); err == nil {
		seq = meta.Sequence.Stream
	}
	s.log.Warn("a message cannot be a job; it stays in its stream", "seq", seq, "subject", msg.Subject(), "cause", cause)
	s.queue.Metrics.sourced(s.queue.Name, "set_aside")
	_ = msg.NakWithDelay(asideFor) // if it is lost, the message comes again sooner
}

func (s *Source) submission(msg jetstream.Msg) (queue.Submission, error) {
	meta, err := msg.Metadata()
	if err != nil {
		return queue.Submission{}, err
	}
	ours, own := nats.Header{}, nats.Header{}
	for name, values := range msg.Headers() {
		if ownHeader(name) {
			own[name] = values
		} else if !strings.HasPrefix(strings.ToLower(name), "nats-") {
			ours[name] = values
		}
	}
	sub, err := wire.ParseHeaders(ours, msg.Data())
	if err != nil {
		return sub, err
	}
	if s.KeyToken > 0 || s.KeyHeader != "" {
		sub.Key = s.keyOf(msg)
	}
	// The time tells the messages of a stream from those of an earlier one of the same name.
	sub.IdempotencyKey = fmt.Sprintf("source:%d:%d", meta.Sequence.Stream, meta.Timestamp.UnixNano())
	sub.Deferrable = new(true)
	if sub.Meta == nil {
		sub.Meta = make(map[string]string)
	}
	sub.Meta[metaSubject] = msg.Subject()
	if len(own) > 0 {
		text, err := wire.Marshal(own)
		if err != nil {
			return sub, err
		}
		sub.Meta[metaHeaders] = strings.TrimSpace(string(text))
	}
	return sub, nil
}

// keyOf returns the empty key for a message that lacks the token or the header.
func (s *Source) keyOf(msg jetstream.Msg) string {
	if tokens := strings.Split(msg.Subject(), "."); s.KeyToken > 0 && s.KeyToken <= len(tokens) {
		return tokens[s.KeyToken-1]
	}
	if exact := msg.Headers().Values(s.KeyHeader); len(exact) > 0 {
		return exact[0]
	}
	for name, values := range msg.Headers() {
		if strings.EqualFold(name, s.KeyHeader) && len(values) > 0 {
			return values[0]
		}
	}
	return ""
}
