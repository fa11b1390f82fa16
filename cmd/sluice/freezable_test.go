package main

import (
	"bytes"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sluice/sluice/internal/natstest"
)

// A freezable is a NATS server behind a proxy, which can lose all that a node
// writes to its streams. The node's other traffic goes on, its pings too.
type freezable struct {
	*natstest.Cluster
	url    string
	frozen atomic.Bool
}

func startFreezable(t *testing.T) *freezable {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	f := &freezable{Cluster: natstest.Start(t), url: "nats://" + listener.Addr().String()}
	var passing sync.WaitGroup
	t.Cleanup(func() {
		listener.Close()
		passing.Wait() // the node has been killed by now
	})
	passing.Go(func() {
		for {
			node, err := listener.Accept()
			if err != nil {
				return
			}
			passing.Go(func() { f.pass(node) })
		}
	})
	return f
}

func (f *freezable) freeze() { f.frozen.Store(true) }

func (f *freezable) pass(node net.Conn) {
	defer node.Close()
	server, err := net.Dial("tcp", strings.TrimPrefix(f.URL(), "nats://"))
	if err != nil {
		return
	}
	defer server.Close()
	go func() { _, _ = io.Copy(node, server) }()
	buffer, ofStreams := make([]byte, 64<<10), false
	for {
		n, err := node.Read(buffer)
		if err != nil {
			return
		}
		data := buffer[:n]
		ofStreams = ofStreams || bytes.Contains(data, []byte(`"name":"sluice streams"`))
		if ofStreams && f.frozen.Load() {
			// Nothing more reaches the server, so the proxy answers the pings.
			_, _ = node.Write(bytes.Repeat([]byte("PONG\r\n"), bytes.Count(data, []byte("PING\r\n"))))
		} else {
			_, _ = server.Write(data)
		}
	}
}
