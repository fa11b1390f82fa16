// Package lag is a TCP proxy on loopback that makes a server seem far away.
package lag

import (
	"bytes"
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

const (
	chunkBytes = 256 << 10
	// chunksInFlight bounds each direction. Beyond it the sender is held back, as by a full window.
	chunksInFlight = 1024
)

// Proxy returns an address that leads to target. It adds roundTrip, half in each
// direction, to the connections whose client has marker in its first write.
// Bytes are delayed, not throttled. It closes when the test ends.
func Proxy(t testing.TB, target, marker string, roundTrip time.Duration) string {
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
			tasks.Go(func() { join(ctx, client, target, marker, roundTrip/2) })
		}
	})
	return listener.Addr().String()
}

// join relays both ways until ctx or either side ends.
func join(ctx context.Context, client net.Conn, target, marker string, delay time.Duration) {
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = client.Close() })
	server, err := new(net.Dialer).DialContext(ctx, "tcp", target)
	if err != nil {
		return
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	var added atomic.Int64
	var first sync.Once
	back := func([]byte) time.Duration { return time.Duration(added.Load()) }
	forth := func(data []byte) time.Duration {
		first.Do(func() {
			if bytes.Contains(data, []byte(marker)) {
				added.Store(int64(delay))
			}
		})
		return back(data)
	}
	var ways sync.WaitGroup
	ways.Go(func() { relay(server, client, forth, hangUp) })
	ways.Go(func() { relay(client, server, back, hangUp) })
	ways.Wait()
}

type chunk struct {
	data []byte
	due  time.Time
}

func relay(to, from net.Conn, delayOf func([]byte) time.Duration, hangUp func()) {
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
			line <- chunk{bytes.Clone(buffer[:n]), time.Now().Add(delayOf(buffer[:n]))}
		}
	}()
	for c := range line {
		time.Sleep(time.Until(c.due))
		if _, err := to.Write(c.data); err != nil {
			hangUp() // which ends the reader, and with it this loop
		}
	}
}
