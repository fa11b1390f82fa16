package shaper

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"
)

// lastAnswersWithin is for the requests that came while the node drained. It outlasts a wait for an owner.
const lastAnswersWithin = 6 * time.Second

// A sharedListener passes its connections to one server and then to another, with no gap in which they are refused.
type sharedListener struct {
	inner  net.Listener
	next   chan net.Conn
	closed chan struct{}
}

// shareListener takes a listener whose Accept fails only once it is closed.
func shareListener(inner net.Listener) *sharedListener {
	s := &sharedListener{inner: inner, next: make(chan net.Conn), closed: make(chan struct{})}
	go s.accept()
	return s
}

func (s *sharedListener) accept() {
	for {
		conn, err := s.inner.Accept()
		if err != nil {
			return
		}
		select {
		case s.next <- conn:
		case <-s.closed:
			conn.Close()
		}
	}
}

func (s *sharedListener) close() {
	_ = s.inner.Close() // it fails only if it is closed already
	close(s.closed)
}

// view returns a listener for one server. Closing it leaves the port open.
func (s *sharedListener) view() net.Listener {
	closed := make(chan struct{})
	return &listenerView{shared: s, closed: closed, close: sync.OnceFunc(func() { close(closed) })}
}

type listenerView struct {
	shared *sharedListener
	closed chan struct{}
	close  func()
}

func (v *listenerView) Accept() (net.Conn, error) {
	select {
	case conn := <-v.shared.next:
		return conn, nil
	case <-v.closed:
		return nil, net.ErrClosed
	}
}

func (v *listenerView) Addr() net.Addr { return v.shared.inner.Addr() }

func (v *listenerView) Close() error {
	v.close()
	return nil
}

// serveWhileDraining answers those who connect while the API's own server shuts
// down, one request each, so that a health check hears that the node is draining.
func serveWhileDraining(server *http.Server, listener net.Listener) (stop func()) {
	server.SetKeepAlivesEnabled(false)
	server.ReadHeaderTimeout = time.Second // a silent client would hold up the exit
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) }) // its listener has no error but that it is closed
	return func() {
		ctx, cancel := context.WithTimeout(context.Background(), lastAnswersWithin)
		defer cancel()
		err := server.Shutdown(ctx)
		if err != nil {
			_ = server.Close() // likewise
		}
		serving.Wait()
	}
}
