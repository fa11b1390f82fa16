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

// lost takes the place of the first two bytes of a lost request's subject.
const lost = "x."

// startLossy starts a server that does not report the requests that a [lossyLink] loses.
func startLossy(t *testing.T) (*natstest.Cluster, *nats.Conn) {
	t.Helper()
	server := natstest.Start(t)
	nc := server.Connect()
	_, err := nc.SubscribeSync(lost + ">")
	must(t, err)
	return server, nc
}

// A lossyLink sends the nth request whose subject has the prefix to where nothing answers it.
type lossyLink struct {
	net.Conn
	prefix string
	nth    int32
	sent   atomic.Int32 // requests with the prefix, the lost one included
}

func (l *lossyLink) Dial(network, address string) (_ net.Conn, err error) {
	l.Conn, err = new(net.Dialer).DialContext(context.Background(), network, address)
	return l, err
}

func (l *lossyLink) Write(data []byte) (int, error) {
	if request := []byte("PUB " + l.prefix); bytes.Contains(data, request) && l.sent.Add(1) == l.nth {
		data = bytes.ReplaceAll(data, request, []byte("PUB "+lost+l.prefix[len(lost):]))
	}
	return l.Conn.Write(data)
}
