// Package lag is a TCP proxy on loopback that makes a server seem far away.
package lag

import (
	"bytes"
	"context"
	"net"
	"sync"
	"testing"
	"time"
)

const (
	chunkBytes = 256 << 10
	// chunksInFlight bounds each direction. Beyond it the sender is held back, as by a full window.
	chunksInFlight = 1024
)

// Proxy returns an address that leads to target with roundTrip added, half in
// each direction. Bytes are delayed, not throttled. It closes when the test ends.
func Proxy(t testing.TB, target string, roundTrip time.Duration) string {
	t.Helper()
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	var tasks sync.WaitGroup
	t.Cleanup(func() {
		cancel()
		tasks.Wait()
	})
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	context.AfterFunc(ctx, func() { _ = listener.Close() })
	tasks.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			tasks.Go(func() { join(ctx, client, target, roundTrip/2) })
		}
	})
	return listener.Addr().String()
}

// join relays both ways until ctx or either side ends.
func join(ctx context.Context, client net.Conn, target string, delay time.Duration) {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = client.Close() })
	server, err := new(net.Dialer).DialContext(ctx, "tcp", target)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	var ways sync.WaitGroup
	ways.Go(func() { relay(server, client, delay, hangUp) })
	ways.Go(func() { relay(client, server, delay, hangUp) })
	ways.Wait()
}

type chunk struct {
	data []byte
	due  time.Time
}

func relay(to, from net.Conn, delay time.Duration, hangUp func()) {
	defer hangUp()
	line := make(chan chunk, chunksInFlight)
	go func() {
		defer close(line)
		buffer := make([]byte, chunkBytes)
		for {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			line <- chunk{bytes.Clone(buffer[:n]), time.Now().Add(delay)}
		}
	}()
	for c := range line {
		time.Sleep(time.Until(c.due))
		if _, err := to.Write(c.data); err != nil {
			hangUp() // which ends the reader, and with it this loop
		}
	}
}
