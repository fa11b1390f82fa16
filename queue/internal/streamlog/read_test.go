package streamlog

import (
	"bytes"
	"context"
	"net"
	"sync/atomic"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/natstest"
)

// A lossyLink sends one pull, the nth, to a subject where nothing answers it.
type lossyLink struct {
	net.Conn
	nth   int32
	pulls atomic.Int32
}

func (l *lossyLink) Dial(network, address string) (_ net.Conn, err error) {
	l.Conn, err = new(net.Dialer).DialContext(context.Background(), network, address)
	return l, err
}

func (l *lossyLink) Write(data []byte) (int, error) {
	if pull := []byte(".MSG.NEXT."); bytes.Contains(data, pull) && l.pulls.Add(1) == l.nth {
		data = bytes.ReplaceAll(data, pull, []byte(".MSG.LOST."))
	}
	return l.Conn.Write(data)
}

func TestAReplayOutlivesALostPull(t *testing.T) {
	t.Parallel()
	server := natstest.Start(t)
	nc := server.Connect()
	_, err := nc.SubscribeSync("$JS.API.CONSUMER.MSG.LOST.>") // so that the server does not report the loss
	must(t, err)
	frames := open(t, nc).write(40, 1<<19)
	for _, nth := range []int32{1, 2} {
		link := &lossyLink{nth: nth}
		open(t, server.Connect(nats.SetCustomDialer(link))).found(frames)
		if link.pulls.Load() <= nth {
			t.Fatalf("pull %d was not lost", nth)
		}
	}
}
