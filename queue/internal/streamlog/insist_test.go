package streamlog

import (
	"bytes"
	"context"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/natstest"
)

// A leaderlessLink sends the first request on a subject to where nothing answers it.
type leaderlessLink struct {
	net.Conn
	subject string
	dropped atomic.Bool
}

func (l *leaderlessLink) Dial(network, address string) (_ net.Conn, err error) {
	l.Conn, err = new(net.Dialer).DialContext(context.Background(), network, address)
	return l, err
}

func (l *leaderlessLink) Write(data []byte) (int, error) {
	if request := []byte("PUB " + l.subject); bytes.Contains(data, request) && !l.dropped.Swap(true) {
		data = bytes.Replace(data, request, []byte("PUB x."+l.subject[2:]), 1)
	}
	return l.Conn.Write(data)
}

func TestADroppedRequestIsRepeatedWithoutWaitingForItsTimeout(t *testing.T) {
	t.Parallel()
	server := natstest.Start(t)
	nc := server.Connect()
	_, err := nc.SubscribeSync("x.>") // so that the server does not report the loss
	must(t, err)
	open(t, nc).write(1, 10)
	for _, subject := range []string{"$JS.API.STREAM.INFO.", "$JS.API.CONSUMER.CREATE.", "test.log."} {
		link := &leaderlessLink{subject: subject}
		o := open(t, server.Connect(nats.SetCustomDialer(link)))
		if must(t, o.Append(t.Context(), o.frame(10))); !link.dropped.Load() {
			t.Errorf("nothing was sent to %s", subject)
		}
	}
}

func TestASlowAnswerIsStillWaitedFor(t *testing.T) {
	t.Parallel()
	got, err := insist(t.Context(), newLog(t, natstest.Start(t).Connect()), func(ctx context.Context) (string, error) {
		select {
		case <-time.After(3 * askAgain):
			return "slow", nil
		case <-ctx.Done():
			return "", ctx.Err()
		}
	})
	if got != "slow" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}
