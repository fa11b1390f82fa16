package connections

import (
	"errors"
	"math"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/buffers"
)

const (
	// seized is added to a connection's busy count when it is taken to be closed.
	seized = math.MinInt32 / 2

	// Once smallHeaders have come and the request is still not whole, each byte is
	// counted as headerGrowth, which is what the shortest lines take in a map.
	smallHeaders, headerGrowth = 4 * units.KiB, 24
)

// A Conn is the connection of a client.
type Conn struct {
	net.Conn
	listener *Listener
	kind     Kind

	admitted  atomic.Bool
	requests  atomic.Int32 // between Begin and End
	busy      atomic.Int32 // requests and writes under way, but for requests that wait for their bodies
	idleSince atomic.Int64 // on the budget's clock

	// These are for the time in the overflow.
	keepUntil   atomic.Int64
	read, heard atomic.Bool

	// The budget's lock guards these.
	foundIdleSince time.Duration
	refusal        *queue.Error // given by Begin
	unasked        *queue.Error // to be sent when it is dropped

	unparsed  atomic.Int64 // bytes read since the last request or answer
	headersMu sync.Mutex
	headers   buffers.Reservation
}

// Socket returns the connection that the listener accepted.
func (c *Conn) Socket() net.Conn { return c.Conn }

// Begin says that the client has made a request, and keeps its connection from
// being taken for idle until End, which must follow whatever Begin returns.
//
// The error is [net.ErrClosed], or a *[queue.Error] if there is no room for the
// client. It should then be told so, and its connection closed.
func (c *Conn) Begin() error {
	c.requests.Add(1)
	c.forgetHeaders()
	busy := c.busy.Add(1)
	switch {
	case busy < 0:
		return net.ErrClosed
	case c.admitted.Load():
		return nil
	}
	evicted, err := c.admit()
	closeAll(evicted)
	if err != nil {
		c.listener.budget.reclaim(c.kind) // for the next who comes
	}
	return err
}

func (c *Conn) admit() (evicted []*Conn, err error) {
	b, limits := c.listener.budget, c.listener.budget.limits()
	b.mu.Lock()
	defer b.mu.Unlock()
	_, waiting := c.listener.overflow[c]
	switch {
	case c.admitted.Load(): // by another stream of HTTP/2
		return nil, nil
	case !waiting:
		return nil, net.ErrClosed
	case c.refusal != nil:
		return nil, c.refusal
	}
	evicted, ok := b.makeRoom(c.kind, limits)
	if ok {
		b.enter(c)
		return evicted, nil
	}
	c.refusal = b.refuse(c.kind, limits)
	c.heard.Store(true)
	c.keepUntil.Store(int64(b.now() + graceAnswered))
	return evicted, c.refusal
}

// End follows Begin.
func (c *Conn) End() {
	c.requests.Add(-1)
	now := c.listener.budget.now()
	if !c.admitted.Load() {
		c.keepUntil.Store(int64(now + graceTalking)) // for the answer to be sent
	}
	c.rest(now)
}

// rest ends a spell of being busy.
func (c *Conn) rest(idleSince time.Duration) {
	c.idleSince.Store(int64(idleSince))
	c.busy.Add(-1)
}

// seize reports whether c has been idle since the given instant. If so, no request begins on it any more.
func (c *Conn) seize(latest time.Duration) bool {
	return time.Duration(c.idleSince.Load()) <= latest && c.busy.CompareAndSwap(0, seized)
}

func (c *Conn) Read(p []byte) (int, error) {
	inOverflow := !c.admitted.Load()
	if inOverflow && !c.read.Load() {
		c.read.Store(true)
		c.keepFor(graceSilent)
	}
	err := c.countHeaders()
	if err != nil {
		return 0, err
	}
	n, err := c.Conn.Read(p)
	if inOverflow && n > 0 && !c.heard.Load() {
		c.heard.Store(true)
		c.keepFor(graceTalking)
	}
	if c.listener.opts.Headers != nil && c.requests.Load() == 0 {
		c.unparsed.Add(int64(n))
	}
	return n, err
}

func (c *Conn) keepFor(grace time.Duration) {
	c.keepUntil.Store(int64(c.listener.budget.now() + grace))
}

// countHeaders reserves what net/http may have made of a request that no handler has seen yet.
func (c *Conn) countHeaders() error {
	if c.unparsed.Load() < smallHeaders {
		return nil
	}
	c.headersMu.Lock()
	defer c.headersMu.Unlock()
	if c.headers.Size() == 0 {
		c.headers = c.listener.opts.Headers.Reservation()
	}
	err := c.headers.Resize(headerGrowth * int(min(c.unparsed.Load(), maxHeaderRead)))
	if refusal, ok := errors.AsType[*queue.Error](err); ok {
		c.tell(refusal)
		return &net.OpError{Op: "read", Err: err} // which net/http takes for a client that has gone
	}
	return nil
}

func (c *Conn) forgetHeaders() {
	unparsed := c.unparsed.Swap(0)
	if unparsed >= smallHeaders {
		c.releaseHeaders()
	}
}

func (c *Conn) releaseHeaders() {
	c.headersMu.Lock()
	defer c.headersMu.Unlock()
	c.headers.Release()
}

// Write keeps the connection busy, since the end of an answer is written after its handler has returned.
func (c *Conn) Write(p []byte) (int, error) {
	c.forgetHeaders()
	c.busy.Add(1)
	defer c.busy.Add(-1)
	return c.Conn.Write(p)
}

// CloseWrite lets net/http see a refusal delivered before it drops a body that it has not read.
func (c *Conn) CloseWrite() error { return closeWrite(c.Conn) }

func closeWrite(socket net.Conn) error {
	if tcp, ok := socket.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return errors.ErrUnsupported
}

func (c *Conn) Close() error {
	err := c.Conn.Close()
	c.releaseHeaders()
	b := c.listener.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	b.forget(c)
	return err
}

// drop closes a connection that has been taken out of the overflow.
func (c *Conn) drop() {
	if c.unasked != nil {
		c.tell(c.unasked)
	}
	_ = c.Close() // its descriptor is freed whatever the error
}
