package streamlog

import (
	"context"

	"github.com/nats-io/nats.go"
)

// A mailbox is a subscription that is read one message at a time. A synchronous
// subscription of nats.go would allocate half a megabyte for that.
type mailbox struct {
	sub      *nats.Subscription
	messages chan *nats.Msg
	closed   chan struct{}
}

func openMailbox(nc *nats.Conn, subject string) (_ *mailbox, err error) {
	m := &mailbox{messages: make(chan *nats.Msg, 64), closed: make(chan struct{})}
	m.sub, err = nc.Subscribe(subject, func(msg *nats.Msg) {
		select {
		case m.messages <- msg:
		case <-m.closed:
		}
	})
	return m, err
}

// next returns [nats.ErrNoResponders] for the server's word that a request found nobody.
func (m *mailbox) next(ctx context.Context) (*nats.Msg, error) {
	select {
	case msg := <-m.messages:
		if len(msg.Data) == 0 && msg.Reply == "" && msg.Header.Get("Status") == "503" {
			return nil, nats.ErrNoResponders
		}
		return msg, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (m *mailbox) close() {
	unsubscribe(m.sub)
	close(m.closed)
}

func unsubscribe(sub *nats.Subscription) {
	_ = sub.Unsubscribe() // fails only once the connection is closed, which ends it too
}
