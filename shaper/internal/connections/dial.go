package connections

import (
	"context"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

const (
	// One address may have this many connections for each that it leaves free, so
	// that a receiver that hangs does not take those of the others.
	perFree = 8
	// reclaimEvery is the least time between two closings of the transports' idle connections.
	reclaimEvery = 250 * time.Millisecond
	// dialPatience is how long a request that is in no [Line] waits for room.
	dialPatience = 300 * time.Millisecond
	retryEvery   = 10 * time.Millisecond
)

var errNoDescriptor = queue.ErrUnavailable.Withf("the node has reached its limit on open files")

type destination struct {
	kind    Kind
	address string
}

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// Attach has a transport, which must have a DialContext and be unused so far, dial
// within the budget. Without room a request fails with a *[queue.Error], which is
// no fault of its server. The transport's idle connections are closed when others
// need the room, until detach is called. A nil budget does nothing.
func (b *Budget) Attach(t *http.Transport, k Kind) (detach func()) {
	if b == nil {
		return func() {}
	}
	dial := t.DialContext
	t.DialContext = func(ctx context.Context, network, address string) (net.Conn, error) {
		return b.dialPatiently(ctx, dial, network, destination{k, address})
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.transports[t] = k
	return func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		delete(b.transports, t)
	}
}

func (b *Budget) dialPatiently(ctx context.Context, dial dialFunc, network string, to destination) (net.Conn, error) {
	a, inLine := ctx.Value(attemptKey{}).(*attempt)
	for giveUp := time.Now().Add(dialPatience); ; time.Sleep(retryEvery) {
		last := inLine || time.Now().After(giveUp)
		conn, err := b.dial(ctx, dial, network, to, last)
		if !errors.Is(err, queue.ErrUnavailable) {
			return conn, err
		}
		if inLine {
			a.noRoom.Store(true)
		}
		if last {
			return nil, err
		}
	}
}

// dial counts a lack of room as a refusal only on the last try.
func (b *Budget) dial(ctx context.Context, dial dialFunc, network string, to destination, last bool) (net.Conn, error) {
	err := b.take(to, last)
	if err != nil {
		b.reclaim(to.kind)
		return nil, err
	}
	conn, err := dial(ctx, network, to.address)
	if err == nil {
		return &dialled{Conn: conn, release: sync.OnceFunc(func() { b.give(to) })}, nil
	}
	b.give(to)
	// A failed lookup of a name keeps only the text of its cause.
	if errors.Is(err, syscall.ENFILE) || strings.Contains(err.Error(), syscall.EMFILE.Error()) {
		b.reclaim(to.kind)
		return nil, errNoDescriptor
	}
	return nil, err
}

func (b *Budget) take(to destination, last bool) error {
	l := b.limits()
	var evicted []*Conn
	defer func() { closeAll(evicted) }()
	b.mu.Lock()
	defer b.mu.Unlock()
	leftFree := b.dialled[to] / perFree
	b.open[to.kind] += leftFree
	evicted, ok := b.makeRoom(to.kind, l)
	b.open[to.kind] -= leftFree
	switch {
	case ok:
		b.open[to.kind]++
		b.dialled[to]++
		return nil
	case last:
		return b.refuse(to.kind, l)
	}
	return queue.ErrUnavailable
}

func (b *Budget) give(to destination) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.open[to.kind]--
	b.dialled[to]--
	if b.dialled[to] == 0 {
		delete(b.dialled, to)
	}
}

// reclaim closes the connections that transports keep for later, where that could make room for the kind.
func (b *Budget) reclaim(k Kind) {
	l := b.limits()
	var transports []*http.Transport
	b.mu.Lock()
	if time.Since(b.reclaimedAt[k]) >= reclaimEvery {
		b.reclaimedAt[k] = time.Now()
		for t, other := range b.transports {
			if other == k || b.open[other] > other.guaranteed(l.total) {
				transports = append(transports, t)
			}
		}
	}
	b.mu.Unlock()
	if transports == nil {
		return
	}
	go func() { // closing a connection under TLS may wait for its peer
		for _, t := range transports {
			t.CloseIdleConnections()
		}
	}()
}

type dialled struct {
	net.Conn
	release func()
}

func (c *dialled) Close() error {
	defer c.release()
	return c.Conn.Close()
}

// CloseWrite is for a reverse proxy, which passes on the end of one direction of an upgraded connection.
func (c *dialled) CloseWrite() error { return closeWrite(c.Conn) }

// A Line is where deliveries wait for a connection, in order. Only the first of them keeps trying.
type Line struct {
	first chan struct{}
}

// NewLine returns an empty line.
func NewLine() *Line { return &Line{first: make(chan struct{}, 1)} }

// An attempt is what one call of a delivery has met.
type attempt struct {
	noRoom, connected atomic.Bool
}

type attemptKey struct{}

// Do calls deliver, which makes a request with the context that it is given. If
// that fails because an attached transport has no room, Do waits and calls it
// afresh, so the wait is no part of the request's timeout. It reports false if
// ctx ended first, in which case no call reached anybody.
func (l *Line) Do(ctx context.Context, deliver func(context.Context)) bool {
	made := len(l.first) == 0 && try(ctx, deliver, func() {}) // a newcomer must not pass those who wait
	if made {
		return true
	}
	select {
	case l.first <- struct{}{}:
	case <-ctx.Done():
		return false
	}
	leave := sync.OnceFunc(func() { <-l.first })
	defer leave()
	for {
		made = try(ctx, deliver, leave)
		if made || !wake.Sleep(ctx, retryEvery) {
			return made
		}
	}
}

// try reports false if the call failed for lack of room. It calls hasRoom when the request has its connection.
func try(ctx context.Context, deliver func(context.Context), hasRoom func()) bool {
	a := new(attempt)
	deliver(httptrace.WithClientTrace(context.WithValue(ctx, attemptKey{}, a), &httptrace.ClientTrace{
		GetConn: func(string) { a.connected.Store(false) },
		GotConn: func(httptrace.GotConnInfo) {
			a.connected.Store(true)
			hasRoom()
		},
	}))
	return a.connected.Load() || !a.noRoom.Load()
}
