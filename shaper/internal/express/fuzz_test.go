package express

import (
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// stall, in a cut, has the client pause there for longer than restWithin.
const stall = 0x80

// A script is a client that sends its bytes in given pieces, and then hangs up.
type script struct {
	net.Conn // nil: the methods below are all that a server uses

	mu   sync.Mutex
	data []byte
	cuts []byte // the length of each piece, less one; what is left after them comes at once
	// impatient says that the read deadline is that of a request which express has begun.
	impatient, handedOff bool

	closed  chan struct{}
	closing sync.Once
}

func (s *script) Read(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.data) == 0 {
		return 0, io.EOF
	}
	if len(s.cuts) > 0 {
		cut := s.cuts[0]
		if cut&stall != 0 && s.impatient && !s.handedOff {
			s.handedOff = true
			return 0, os.ErrDeadlineExceeded
		}
		p, s.cuts = p[:min(len(p), int(cut&^stall)+1)], s.cuts[1:]
	}
	n := copy(p, s.data)
	s.data = s.data[n:]
	return n, nil
}

func (s *script) SetReadDeadline(deadline time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	left := time.Until(deadline)
	s.impatient = left > 0 && left <= restWithin
	return nil
}

// SetDeadline is called only at the hand-off to net/http.
func (s *script) SetDeadline(time.Time) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.handedOff = true
	return nil
}

func (s *script) Close() error {
	s.closing.Do(func() { close(s.closed) })
	return nil
}

func (s *script) Write(p []byte) (int, error)      { return len(p), nil }
func (s *script) SetWriteDeadline(time.Time) error { return nil }
func (s *script) LocalAddr() net.Addr              { return &net.TCPAddr{} }
func (s *script) RemoteAddr() net.Addr             { return &net.TCPAddr{} }

// CloseWrite comes before half a second's sleep in net/http, which reads nothing more.
func (s *script) CloseWrite() error { return s.Close() }

// requestsIn returns the requests that a server's handler is given, and how many of them express read itself.
func requestsIn(data, cuts []byte, withExpress bool) (requests []string, short int) {
	usual := &http.Server{ErrorLog: log.New(io.Discard, "", 0), ReadHeaderTimeout: time.Hour, IdleTimeout: time.Hour}
	usual.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		requests = append(requests, describe(r))
		if _, ours := w.(*response); ours {
			short++
		}
	})
	serve, stop := usual.Serve, usual.Close
	if withExpress {
		server := New(usual, func(r *http.Request) bool { return r.URL.Path != "/usual" })
		serve, stop = server.Serve, server.Close
	}
	listener := door{&handOff{next: make(chan accepted), closed: make(chan struct{})}, new(sync.Once)}
	var serving sync.WaitGroup
	serving.Go(func() { _ = serve(listener) })
	client := &script{data: data, cuts: cuts, closed: make(chan struct{})}
	listener.give(accepted{conn: client})
	<-client.closed
	_ = stop()
	serving.Wait()
	return requests, short
}

// readsAsNetHTTP holds express, with the bytes cut anywhere, to net/http alone with the bytes in one piece.
func readsAsNetHTTP(t *testing.T, data, cuts []byte) (short int) {
	t.Helper()
	got, short := requestsIn(data, cuts, true)
	want, _ := requestsIn(data, nil, false)
	if !slices.Equal(got, want) {
		t.Fatalf("%q, cut by %v, reads as\n%s\nof which %d on the short path, and to net/http as\n%s",
			data, cuts, strings.Join(got, "\n"), short, strings.Join(want, "\n"))
	}
	return short
}

func FuzzAConnectionReadsAsInNetHTTP(f *testing.F) {
	smuggled := post("/smuggled", "")
	withHeader := func(header string) string {
		return strings.Replace(post("/", smuggled), "Host: h\r\n", "Host: h\r\n"+header, 1)
	}
	for _, first := range []string{
		sample, post("/", ""), post("/", smuggled), post("/usual", "x"), post("//a//", "x"),
		post("/", "x") + "\r\n", post("/", "x") + "\r\n\r\n", post("/", "x") + "\r\n\r\n\n", "\r\n" + post("/", "x"),
		post("/", strings.Repeat("x", maxRequest-len(post("/", "1234"))+1)), post("/", strings.Repeat("x", maxRequest)),
		"GET / HTTP/1.1\r\nHost: h\r\n\r\n", "POST / HTTP/1.0\r\nHost: h\r\nContent-Length: 1\r\n\r\nx",
		"POST / HTTP/1.1\nHost: h\nContent-Length: 1\n\nx", "POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 001\r\n\r\nx",
		"POST / HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\nContent-Length: 3\r\n\r\n1\r\nx\r\n0\r\n\r\n",
		withHeader("Content-Length: 0\r\n"), withHeader("content-length : 0\r\n"), withHeader("Content_Length: 0\r\n"),
		withHeader("X: a\r\n Content-Length: 0\r\n"), withHeader("X: a\rContent-Length: 0\r\n"), withHeader("X:\ta\t\r\nX: \xff\r\n"),
		withHeader("Connection: close\r\n"), withHeader("Connection: keep-alive\r\nconnection: KEEP-ALIVE\r\n"), withHeader("Connection: \u212aeep-alive\r\n"),
		withHeader("Expect: 100-continue\r\n"), withHeader("Pragma: no-cache\r\n"), withHeader("Host: other\r\n"), withHeader("TE: trailers\r\n"),
	} {
		for _, cuts := range [][]byte{nil, {0, 3, 20, 1, 1, 15, 0, 0, 0, 9}, {40, 20, stall | 5}} {
			f.Add([]byte(first+sample+post("/", "last")), cuts)
		}
	}
	f.Fuzz(func(t *testing.T, data, cuts []byte) { readsAsNetHTTP(t, data, cuts) })
}

func TestPipelinedRequestsTakeTheShortPathHoweverTheyAreCut(t *testing.T) {
	data := []byte(post("/", "one") + "\r\n" + post("/", "two"))
	for first := range byte(len(data)) {
		for _, second := range []byte{0, 1, 30} {
			if short := readsAsNetHTTP(t, data, []byte{first, second}); short != 2 {
				t.Fatalf("cut by %d and %d, %d requests took it", first, second, short)
			}
		}
	}
	if short := readsAsNetHTTP(t, data, []byte{60, stall}); short != 1 {
		t.Errorf("with a stall in the second request, %d took it", short)
	}
}
