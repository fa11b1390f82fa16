package express

import (
	"errors"
	"net"
	"time"
)

// A handOff is the listener that net/http is given.
type handOff struct {
	addr   net.Addr
	next   chan accepted
	closed chan struct{}
}

type accepted struct {
	conn net.Conn
	err  error
}

func (h *handOff) give(a accepted) bool {
	select {
	case h.next <- a:
		return true
	case <-h.closed:
		return false
	}
}

func (h *handOff) Accept() (net.Conn, error) {
	select {
	case a := <-h.next:
		return a.conn, a.err
	case <-h.closed:
		return nil, net.ErrClosed
	}
}

func (h *handOff) Addr() net.Addr { return h.addr }

// Close is called once by net/http.
func (h *handOff) Close() error {
	close(h.closed)
	return nil
}

// A resumed connection begins with the bytes that were read before net/http got it.
type resumed struct {
	net.Conn
	unread []byte
	spent  time.Duration // of the first request's time; 0 once that is being answered
}

func (c *resumed) Read(p []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// SetReadDeadline keeps the hand-off from giving a request its time afresh.
func (c *resumed) SetReadDeadline(deadline time.Time) error {
	if !deadline.IsZero() {
		deadline = deadline.Add(-c.spent)
	}
	return c.Conn.SetReadDeadline(deadline)
}

func (c *resumed) Write(p []byte) (int, error) {
	c.spent = 0
	return c.Conn.Write(p)
}

// CloseWrite lets net/http see a refusal delivered before it drops a body that it has not read.
func (c *resumed) CloseWrite() error {
	if closer, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return closer.CloseWrite()
	}
	return errors.ErrUnsupported
}

// NetConn returns the connection that was accepted, for the server's ConnContext.
func (c *resumed) NetConn() net.Conn { return c.Conn }
