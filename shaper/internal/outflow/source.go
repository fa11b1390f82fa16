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

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const (
	ackWait = 3 * time.Second

	codeMaxAckPending jetstream.ErrorCode = 10121
)

// A Source makes a deferrable job of each message in an existing stream. It
// acknowledges a message once its job is stored, and makes no second job of a
// redelivery. A message that can never be a job is logged and left unacknowledged.
// It keeps its position beside the queues' streams, and resumes there if its consumer is removed.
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
	log := q.logger().With("stream", s.Stream)
	run := &sourcing{
		Source: s, queue: q, log: log,
		noRoom:   trouble{logger: log, failing: "the source waits for the queue", works: "the source goes on"},
		heldBack: trouble{logger: log, failing: "the source holds a key's messages back", works: "the source holds no key back"},
		unsaved: trouble{
			logger: log, failing: "the source cannot store its position, and would lose its place with its consumer", works: "the source stores its position again",
		},
	}
	s.keepAttached(ctx, q, "source", func(js jetstream.JetStream, attached func()) error {
		defer run.publishStatus(queue.SourceStatus{}, 0)
		for {
			r, err := run.attach(ctx, js)
			if err != nil {
				return err
			}
			attached()
			err = r.read(ctx)
			if !errors.Is(err, errMissed) {
				return err
			}
		}
	})
}

// sourcing is one call of Run.
type sourcing struct {
	*Source
	queue Queue
	log   *slog.Logger

	positions  *positionStore
	last       *position // that of the last reader, which may not have been stored
	saveFailed bool

	noRoom, heldBack, unsaved trouble
}

func (s *sourcing) publishStatus(status queue.SourceStatus, heldMessages int) {
	s.queue.Metrics.setHeld(s.queue.Name, status.HeldKeys, heldMessages)
	if s.queue.OnSource != nil {
		s.queue.OnSource(status)
	}
}

func (s *sourcing) attach(ctx context.Context, js jetstream.JetStream) (*reader, error) {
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
	from, unread := s.loadPosition(ctx)
	if unread != nil && !errors.Is(unread, errPositionFormat) {
		return nil, unread
	}

	name := wire.Stream(s.Namespace, s.queue.Name)
	consumer, err := stream.Consumer(ctx, name)
	switch {
	case errors.Is(err, jetstream.ErrConsumerNotFound) && unread != nil:
		return nil, unread
	case errors.Is(err, jetstream.ErrConsumerNotFound):
		consumer, err = s.createConsumer(ctx, stream, name, from)
	case err == nil && consumer.CachedInfo().Config.FilterSubject != s.Subject:
		want := consumer.CachedInfo().Config
		want.FilterSubject = s.Subject
		consumer, err = stream.UpdateConsumer(ctx, want)
	}
	if err != nil {
		return nil, fmt.Errorf("consumer %s of stream %s: %w", name, s.Stream, err)
	}
	if from == nil {
		from = &position{Version: positionVersion, Stream: s.Stream}
	}
	from.adopt(consumer.CachedInfo(), stream.CachedInfo())
	return s.newReader(js, stream, consumer, *from), nil
}

// loadPosition returns nil if the source has never read this stream.
func (s *sourcing) loadPosition(ctx context.Context) (p *position, err error) {
	if s.last != nil {
		return s.last, nil
	}
	s.positions, err = s.positionStore(ctx, s.queue.Name)
	if err != nil {
		return nil, err
	}
	p, err = s.positions.load(ctx)
	if err != nil || p == nil || p.Stream != s.Stream {
		return nil, err
	}
	return p, nil
}

func (s *sourcing) createConsumer(ctx context.Context, stream jetstream.Stream, name string, from *position) (jetstream.Consumer, error) {
	config := jetstream.ConsumerConfig{
		Durable: name, FilterSubject: s.Subject, AckWait: ackWait,
		MaxAckPending: -1, // messages that are held back or set aside must not stop the rest
	}
	switch {
	case from != nil:
		from.resume(&config, stream.CachedInfo())
	case s.OnlyNew:
		config.DeliverPolicy = jetstream.DeliverNewPolicy
	}
	consumer, err := stream.CreateConsumer(ctx, config)
	if streams.CodeOf(err) == codeMaxAckPending {
		config.MaxAckPending = 0 // the server's choice
		consumer, err = stream.CreateConsumer(ctx, config)
	}
	if err == nil && from != nil {
		s.log.Warn("the source's consumer was gone, and has been made again where it was", "consumer", name, "seq", from.Seq)
	}
	return consumer, err
}

func (s *Source) submission(msg *nats.Msg, seq uint64, storedAt int64) (queue.Submission, error) {
	ours, own := nats.Header{}, nats.Header{}
	for name, values := range msg.Header {
		if ownHeader(name) {
			own[name] = values
		} else if !strings.HasPrefix(strings.ToLower(name), "nats-") {
			ours[name] = values
		}
	}
	sub, err := wire.ParseHeaders(ours, msg.Data)
	if err != nil {
		return sub, err
	}
	if s.KeyToken > 0 || s.KeyHeader != "" {
		sub.Key = s.keyOf(msg)
	}
	// The time tells the messages of a stream from those of an earlier one of the same name.
	sub.IdempotencyKey = fmt.Sprintf("source:%d:%d", seq, storedAt)
	sub.Deferrable = new(true)
	if sub.Meta == nil {
		sub.Meta = make(map[string]string)
	}
	sub.Meta[metaSubject] = msg.Subject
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
func (s *Source) keyOf(msg *nats.Msg) string {
	if tokens := strings.Split(msg.Subject, "."); s.KeyToken > 0 && s.KeyToken <= len(tokens) {
		return tokens[s.KeyToken-1]
	}
	if exact := msg.Header.Values(s.KeyHeader); len(exact) > 0 {
		return exact[0]
	}
	for name, values := range msg.Header {
		if strings.EqualFold(name, s.KeyHeader) && len(values) > 0 {
			return values[0]
		}
	}
	return ""
}
