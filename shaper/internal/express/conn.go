package express

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"net"
	"net/http"
	"os"
	"runtime/debug"
	"time"
)

const (
	// restWithin is how long the rest of a request may take, once some of it has come.
	restWithin = time.Second
	// watchAfter spares nearly every request the goroutine that notices a client's hanging up.
	watchAfter = 100 * time.Millisecond
	// maxStray is how many CRs and LFs net/http skips after a body, where some clients send them.
	maxStray = 4
)

var longAgo = time.Unix(1, 0)

// A conn is one connection, with all the memory that its requests use in turn.
type conn struct {
	*Server
	socket   net.Conn
	unread   []byte // at the start of a buffer of maxRequest bytes
	request  request
	response response
	stray    int // how many CRs and LFs may yet be skipped

	began   time.Time // when the time for the next request began to run; zero while idle
	second  int64     // in which the idle deadline and the date were set; 0 if another deadline is
	writeBy time.Time // the write deadline in force
	watch   *time.Timer
	watched chan struct{} // hears twice from a watch: before its read, and after
	hangUp  func()
}

// serve answers requests for as long as it can, and returns the connection
// with which net/http is to go on, or nil if it has ended.
func (s *Server) serve(socket net.Conn) *resumed {
	defer func() {
		cause := recover()
		if err, _ := cause.(error); cause != nil && !errors.Is(err, http.ErrAbortHandler) {
			s.usual.ErrorLog.Printf("panic serving %v: %v\n%s", socket.RemoteAddr(), cause, debug.Stack())
		}
	}()
	defer context.AfterFunc(s.stopping, func() { _ = socket.SetReadDeadline(longAgo) })()
	defer context.AfterFunc(s.closing, func() { socket.Close() })()
	ctx, hangUp := context.WithCancel(s.closing)
	defer hangUp()
	if s.usual.ConnContext != nil {
		ctx = s.usual.ConnContext(ctx, socket)
	}

	c := &conn{Server: s, socket: socket, unread: make([]byte, 0, maxRequest), watched: make(chan struct{}, 2), hangUp: hangUp}
	c.request, c.response = newRequest(ctx, socket.RemoteAddr().String()), response{header: make(http.Header)}
	c.watch = time.AfterFunc(time.Hour, c.watchClient)
	c.watch.Stop()
	defer c.watch.Stop() // after a panic

	c.began = time.Now()
	_ = socket.SetReadDeadline(c.began.Add(s.usual.ReadHeaderTimeout)) // a socket that fails here fails to read too
	for size := c.next(); size > 0; size = c.next() {
		if !c.answer() {
			return nil
		}
		c.discard(size)
		c.stray, c.began = maxStray, time.Time{}
	}
	if len(c.unread) == 0 || s.stopping.Err() != nil { // net/http begins no request after a stop either
		return nil
	}
	_ = socket.SetDeadline(time.Time{})
	rest := &resumed{Conn: socket, unread: bytes.Clone(c.unread)}
	if !c.began.IsZero() {
		rest.spent = time.Since(c.began)
	}
	return rest
}

// next reads a request that is for this package, and returns its size or 0.
func (c *conn) next() int {
	for begun := false; ; {
		c.skipStray()
		size, plain := c.request.parse(c.unread)
		switch {
		case !plain || size > 0 && !c.takes(&c.request.Request):
			return 0
		case size > 0 && size <= len(c.unread):
			return size
		case len(c.unread) > 0 && !begun:
			now := time.Now()
			begun, c.second, c.began = true, 0, cmp.Or(c.began, now)
			_ = c.socket.SetReadDeadline(now.Add(restWithin))
		}
		// Looked at after every change of the deadline, which could undo that of a stop.
		if c.stopping.Err() == nil && c.read() == nil {
			continue
		}
		if size == 0 || c.stopping.Err() == nil || !c.readDespiteStop() {
			return 0
		}
	}
}

func (c *conn) skipStray() {
	for ; c.stray > 0 && len(c.unread) > 0; c.stray-- {
		if c.unread[0] != '\r' && c.unread[0] != '\n' {
			c.stray = 0
			return
		}
		c.discard(1)
	}
}

func (c *conn) discard(n int) { c.unread = c.unread[:copy(c.unread, c.unread[n:])] }

// readDespiteStop waits for more of a body until the connection is cut, as a
// request is under way once its headers have come. It reports whether to go on.
func (c *conn) readDespiteStop() bool {
	_ = c.socket.SetReadDeadline(time.Time{})
	err := c.read()
	return err == nil || errors.Is(err, os.ErrDeadlineExceeded) // the stop may set its deadline only now
}

func (c *conn) read() error {
	n, err := c.socket.Read(c.unread[len(c.unread):cap(c.unread)])
	c.unread = c.unread[:len(c.unread)+n]
	return err
}

// answer runs the handler, and reports whether the connection stays open.
func (c *conn) answer() bool {
	c.response.reset()
	c.watch.Reset(watchAfter)
	c.usual.Handler.ServeHTTP(&c.response, &c.request.Request)
	if !c.watch.Stop() {
		<-c.watched
		_ = c.socket.SetReadDeadline(longAgo)
		<-c.watched
		c.second = 0
	}
	now := time.Now()
	if now.Unix() != c.second {
		c.second, c.response.date = now.Unix(), now.UTC().Format(http.TimeFormat)
		_ = c.socket.SetReadDeadline(now.Add(c.usual.IdleTimeout))
	}
	c.limitWriting(cmp.Or(c.response.deadline, now.Add(c.usual.IdleTimeout)))
	last := c.stopping.Err() != nil || c.response.closes()
	_, err := c.socket.Write(c.response.finish(last))
	return err == nil && !last
}

// limitWriting sets the write deadline to within a second, which spares most requests the timer.
func (c *conn) limitWriting(deadline time.Time) {
	if deadline.Unix() != c.writeBy.Unix() {
		c.writeBy = deadline
		_ = c.socket.SetWriteDeadline(deadline)
	}
}

// watchClient reads beside a handler. Any bytes are the next request's, and lie behind this one's.
func (c *conn) watchClient() {
	_ = c.socket.SetReadDeadline(time.Time{}) // that of the request, which could end the watch early
	c.watched <- struct{}{}
	if err := c.read(); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
		c.hangUp()
	}
	c.watched <- struct{}{}
}
