// Package express answers small, plain HTTP/1.1 requests at less cost than
// net/http, through the same handler. On a route as light as a check, net/http's
// own work for each request is more than the handler's.
//
//   - It takes only a narrow form of POST, which can be read in just one way.
//     [request.parse] lists the conditions.
//   - It never refuses a request. At the first that is of any other form, or
//     slow to arrive, the connection goes to net/http for good, with every byte
//     that has not been answered.
//   - An answer is the one that net/http would send, and goes out in one piece.
//     So the handler must set Content-Type, and can neither flush nor hijack.
//   - A client's hanging up ends the request's context, but not before [watchAfter].
//     The handler's return does not, as the context is the connection's.
//   - The next request reuses the [http.Request], its Header and its Body, so the
//     handler must not keep them. It may keep their strings, but each holds all
//     the headers in memory until it is cloned.
package express

import (
	"context"
	"net"
	"net/http"
	"sync"
)

// A Server stands in front of an [http.Server], and is used in its place. Its
// listener must not be one of TLS.
type Server struct {
	usual *http.Server
	takes func(*http.Request) bool
	rest  handOff

	stopping context.Context // ends when no new request is to be read
	stop     func()
	closing  context.Context // ends when the connections are to be cut
	cut      func()

	mu    sync.Mutex // keeps conns from growing once stopping has ended
	conns sync.WaitGroup
}

// New returns a server that answers the requests which takes accepts by their
// line and headers, and leaves all others to usual. That must have an ErrorLog,
// a ReadHeaderTimeout and an IdleTimeout.
func New(usual *http.Server, takes func(*http.Request) bool) *Server {
	s := &Server{usual: usual, takes: takes, rest: handOff{next: make(chan accepted), closed: make(chan struct{})}}
	s.closing, s.cut = context.WithCancel(context.Background())
	s.stopping, s.stop = context.WithCancel(s.closing)
	return s
}

// Serve is [http.Server.Serve]. Call it once.
func (s *Server) Serve(listener net.Listener) error {
	defer listener.Close()
	context.AfterFunc(s.stopping, func() { listener.Close() })
	s.rest.addr = listener.Addr()
	go s.accept(listener)
	return s.usual.Serve(&s.rest)
}

// accept passes errors on, as net/http knows which of them to wait out.
func (s *Server) accept(listener net.Listener) {
	for {
		socket, err := listener.Accept()
		if err == nil {
			s.start(socket)
		} else if s.stopping.Err() != nil || !s.rest.give(accepted{err: err}) {
			return
		}
	}
}

func (s *Server) start(socket net.Conn) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping.Err() != nil {
		socket.Close()
		return
	}
	s.conns.Go(func() {
		if rest := s.serve(socket); rest == nil || !s.rest.give(accepted{conn: rest}) {
			socket.Close()
		}
	})
}

// Shutdown is [http.Server.Shutdown].
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	s.stop()
	s.mu.Unlock()
	if err := s.usual.Shutdown(ctx); err != nil {
		return err
	}
	answered := make(chan struct{})
	go func() {
		s.conns.Wait()
		close(answered)
	}()
	select {
	case <-answered:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Close is [http.Server.Close].
func (s *Server) Close() error {
	s.cut()
	return s.usual.Close()
}
