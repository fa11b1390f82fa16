package redistest

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A Relay passes connections on to a server, from a distance.
type Relay struct {
	addr  string
	trips atomic.Int64
}

// StartRelay returns a way to the server on which a round trip takes at least so long.
func StartRelay(t testing.TB, to *Server, roundTrip time.Duration) *Relay {
	t.Helper()
	r := new(Relay)
	r.addr = serve(t, func(client net.Conn) {
		server, err := new(net.Dialer).DialContext(context.Background(), "tcp", to.Addr())
		if err != nil {
			return
		}
		var answered atomic.Bool
		answered.Store(true)
		var answers sync.WaitGroup
		answers.Go(func() { copyLate(client, server, 0, func() { answered.Store(true) }) })
		copyLate(server, client, roundTrip, func() {
			if answered.Swap(false) {
				r.trips.Add(1)
			}
		})
		answers.Wait()
	})
	return r
}

// URL returns all that redisstore.Open needs to reach the server through the relay.
func (r *Relay) URL() string { return "redis://" + r.addr }

// Trips returns how often a client has sent something on a connection that was new or had been answered.
func (r *Relay) Trips() int { return int(r.trips.Load()) }

// copyLate passes on each piece a delay after it came, and closes to at the end.
func copyLate(to, from net.Conn, delay time.Duration, came func()) {
	type piece struct {
		data []byte
		due  time.Time
	}
	pieces := make(chan piece, 1024)
	go func() {
		defer close(pieces)
		buffer := make([]byte, 64<<10)
		for {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			came()
			pieces <- piece{append([]byte(nil), buffer[:n]...), time.Now().Add(delay)}
		}
	}()
	defer to.Close()
	for p := range pieces {
		time.Sleep(time.Until(p.due))
		_, _ = to.Write(p.data) // the other direction ends when to does, and closes from
	}
}

// serve handles each connection to a free port until the test ends, and returns the address.
func serve(t testing.TB, handle func(net.Conn)) string {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", host+":0")
	if err != nil {
		t.Fatal(err)
	}
	life, end := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			running.Go(func() {
				stop := context.AfterFunc(life, func() { conn.Close() })
				defer stop()
				defer conn.Close()
				handle(conn)
			})
		}
	})
	t.Cleanup(func() {
		end()
		listener.Close()
		running.Wait()
	})
	return listener.Addr().String()
}
