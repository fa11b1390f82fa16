package workers

import (
	"context"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/wire"
)

const (
	// natsPullWait is short because a Sluice that dies says nothing to the
	// pulls it holds, and only a timeout ends them.
	natsPullWait = 2 * time.Second
	// unsubscribeWithin bounds the wait for NATS to confirm that an inbox is gone.
	unsubscribeWithin = time.Second
)

// A natsPuller has its pulls answered in an inbox of its own, because Sluice
// takes back the jobs of a reply that finds no subscriber, and the connection's
// shared inbox is always subscribed. One inbox serves until a pull is
// abandoned, which spares a cluster a change of interest on every pull.
type natsPuller struct {
	transport *natsTransport
	queueName string
	inbox     *inbox // nil before the first pull, and after an abandoned one
}

func (t *natsTransport) newPuller(queueName string) puller {
	return &natsPuller{transport: t, queueName: queueName}
}

func (p *natsPuller) wait() time.Duration { return natsPullWait }

func (p *natsPuller) pull(ctx context.Context, request []byte) ([]byte, error) {
	reply, err := p.request(ctx, request)
	if err == nil && len(reply.Data) == 0 && reply.Header.Get("Status") == "503" {
		err = nats.ErrNoResponders
	}
	if err != nil {
		return nil, p.transport.explain(ctx, wire.VerbPull, p.queueName, err)
	}
	return reply.Data, nil
}

func (p *natsPuller) request(ctx context.Context, request []byte) (reply *nats.Msg, err error) {
	conn := p.transport.conn
	if conn.IsReconnecting() {
		// The pull would be buffered, and might be sent after it was abandoned.
		return nil, nats.ErrConnectionReconnecting
	}
	if p.inbox == nil {
		if p.inbox, err = openInbox(conn); err != nil {
			return nil, err
		}
	}
	subject := p.transport.subject(wire.VerbPull, p.queueName)
	if err = conn.PublishRequest(subject, p.inbox.subscription.Subject, request); err != nil {
		return nil, err
	}
	patience := time.NewTimer(natsPullWait + answerWithin)
	defer patience.Stop()
	select {
	case reply = <-p.inbox.replies:
		return reply, nil
	case <-p.inbox.closed:
		err = nats.ErrConnectionClosed
	case <-patience.C:
		err = errNoAnswer
	case <-ctx.Done():
		err = ctx.Err()
	}
	reply, p.inbox = p.inbox.close(conn), nil
	if reply != nil {
		return reply, nil
	}
	return nil, err
}

func (p *natsPuller) close() {
	if p.inbox != nil {
		p.inbox.close(p.transport.conn) // every pull was answered, so it is empty
	}
}

type inbox struct {
	subscription *nats.Subscription
	replies      chan *nats.Msg
	closed       chan struct{} // closed after the last reply was delivered
}

func openInbox(conn *nats.Conn) (*inbox, error) {
	in := &inbox{replies: make(chan *nats.Msg, 1), closed: make(chan struct{})}
	subscription, err := conn.Subscribe(conn.NewInbox(), func(reply *nats.Msg) {
		select {
		case in.replies <- reply:
		default: // one pull has one reply; a stray must not block the subscription
		}
	})
	if err != nil {
		return nil, err
	}
	subscription.SetClosedHandler(func(string) { close(in.closed) })
	in.subscription = subscription
	return in, nil
}

// close unsubscribes, and returns the reply that was already on its way, if
// any. Sluice counts that one as delivered, and Unsubscribe alone would drop it.
func (in *inbox) close(conn *nats.Conn) *nats.Msg {
	if conn.IsConnected() && in.subscription.Drain() == nil {
		select {
		case <-in.closed:
		case <-time.After(unsubscribeWithin):
		}
	}
	_ = in.subscription.Unsubscribe() // fails only if it is gone already
	select {
	case reply := <-in.replies:
		return reply
	default:
		return nil
	}
}
