package workers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// defaultMaxPayload stands in until a NATS server has told its own limit.
const defaultMaxPayload = units.MiB

// NewNATS returns a client of the Sluice that answers on nc under namespace,
// which is "sluice" if empty.
//
// The connection stays the caller's. Close or drain it only after
// [Client.Consume] has returned, or the last settlements cannot be sent.
func NewNATS(nc *nats.Conn, namespace string) (*Client, error) {
	if nc == nil {
		return nil, errors.New("the NATS connection is nil")
	}
	namespace = cmp.Or(namespace, wire.DefaultNamespace)
	if err := wire.CheckName(namespace); err != nil {
		return nil, fmt.Errorf("namespace: %w", err)
	}
	return &Client{transport: &natsTransport{conn: nc, namespace: namespace}, combiner: newCombiner()}, nil
}

type natsTransport struct {
	conn      *nats.Conn
	namespace string
}

func (t *natsTransport) where(verb, queueName string) string {
	return "NATS subject " + t.subject(verb, queueName)
}

func (t *natsTransport) subject(verb, queueName string) string {
	if verb == wire.VerbCheck {
		return wire.CheckSubject(t.namespace)
	}
	return wire.Subject(t.namespace, verb, queueName)
}

func (t *natsTransport) maxBytes() int { return int(cmp.Or(t.conn.MaxPayload(), defaultMaxPayload)) }

func (t *natsTransport) submit(ctx context.Context, queueName string, s *queue.Submission) (queue.Job, error) {
	data, err := t.request(ctx, wire.VerbSubmit, queueName, wire.Headers(s), s.Body)
	if err != nil {
		return queue.Job{}, err
	}
	var ack wire.PublishAck
	err = wire.ParseAnswer(data, &ack)
	switch refusal := ack.Error; {
	case err == nil && refusal != nil && refusal.Code != "":
		detail := strings.TrimPrefix(strings.TrimPrefix(refusal.Description, refusal.Code), ": ")
		problem := wire.Problem{Code: refusal.Code, Detail: detail, RetryAfter: refusal.RetryAfter}
		return queue.Job{}, problem.Err()
	case err != nil || ack.Job == nil || ack.ID == "": // such as a stream that listens on the subject
		return queue.Job{}, notSluice(t.where(wire.VerbSubmit, queueName), data)
	}
	return ack.Job.Job(), nil
}

func (t *natsTransport) call(ctx context.Context, verb, queueName string, request []byte) ([]byte, error) {
	return t.request(ctx, verb, queueName, nil, request)
}

func (t *natsTransport) request(ctx context.Context, verb, queueName string, header nats.Header, body []byte) ([]byte, error) {
	bounded, cancel := context.WithTimeout(ctx, answerWithin)
	defer cancel()
	reply, err := t.conn.RequestMsgWithContext(bounded, &nats.Msg{
		Subject: t.subject(verb, queueName), Header: header, Data: body,
	})
	if err != nil {
		return nil, t.explain(ctx, verb, queueName, err)
	}
	return reply.Data, nil
}

func (t *natsTransport) explain(ctx context.Context, verb, queueName string, err error) error {
	where := t.where(verb, queueName)
	switch {
	case errors.Is(err, nats.ErrMaxPayload):
		return queue.ErrBodyTooLarge.Withf("the request is larger than the %d bytes that one NATS message holds", t.maxBytes())
	case errors.Is(err, nats.ErrConnectionClosed), errors.Is(err, nats.ErrConnectionDraining):
		// Not ErrUnavailable, which invites a retry: this connection will never work again.
		return fmt.Errorf("asking %s: %w", where, err)
	case errors.Is(err, context.DeadlineExceeded), errors.Is(err, errNoAnswer):
		if refusal := t.denied(t.subject(verb, queueName)); refusal != nil {
			return refusal
		}
		err = errNoAnswer
	}
	return unreachable(ctx, where, err)
}
