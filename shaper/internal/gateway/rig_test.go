package gateway

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/shaper/internal/config"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/service"
)

// open is a route with no limit.
const open = "routes: [{match: {path: /}, upstream: UPSTREAM}]"

// A rig is a gateway with no queues, in front of one upstream. The tests of
// deferred requests run the real binary, in cmd/sluice.
type rig struct {
	*Gateway
	t                *testing.T
	server, upstream *httptest.Server
}

func start(t *testing.T, text string, upstream http.HandlerFunc, patience time.Duration) *rig {
	t.Helper()
	r := &rig{t: t, upstream: httptest.NewServer(upstream)}
	t.Cleanup(r.upstream.Close)
	file := r.load(text)
	svc := service.New()
	var err error
	if svc.Limits, err = limiter.New(file.Limits, limiter.Options{}); err != nil {
		t.Fatal(err)
	}
	r.Gateway = New(svc, file.Gateway, Options{Patience: patience, Logger: slog.New(slog.DiscardHandler)})
	r.server = httptest.NewServer(r.Gateway)
	t.Cleanup(func() {
		r.Drain()
		r.server.Close()
		r.Close()
		_ = svc.Limits.Close()
	})
	return r
}

func (r *rig) load(text string) *config.File {
	r.t.Helper()
	path := filepath.Join(r.t.TempDir(), "sluice.yaml")
	if err := os.WriteFile(path, []byte(strings.ReplaceAll(text, "UPSTREAM", r.upstream.URL)), 0o600); err != nil {
		r.t.Fatal(err)
	}
	file, err := config.Load(path)
	if err != nil {
		r.t.Fatal(err)
	}
	return file
}

func (r *rig) do(request, body string, headers ...string) sluicetest.Response {
	r.t.Helper()
	return sluicetest.Request(r.t, strings.Replace(request, " ", " "+r.server.URL, 1), body, headers...)
}

// A client writes its requests by hand.
type client struct {
	net.Conn
	in *bufio.Reader
	t  *testing.T
}

func (r *rig) dial(text string) *client {
	r.t.Helper()
	conn, err := net.Dial("tcp", r.server.Listener.Addr().String())
	if err != nil {
		r.t.Fatal(err)
	}
	r.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(sluicetest.Patience))
	c := &client{conn, bufio.NewReader(conn), r.t}
	c.send(text)
	return c
}

func (c *client) send(text string) {
	c.t.Helper()
	if _, err := io.WriteString(c, text); err != nil {
		c.t.Fatal(err)
	}
}

// response returns the body of the next response, still unread.
func (c *client) response(status int) *bufio.Reader {
	c.t.Helper()
	response, err := http.ReadResponse(c.in, nil) //nolint:bodyclose // it ends with the connection
	if err != nil || response.StatusCode != status {
		c.t.Fatalf("got %+v, %v; want %d", response, err, status)
	}
	return bufio.NewReader(response.Body)
}

func wantLine(t *testing.T, in *bufio.Reader, want string) {
	t.Helper()
	if got, err := in.ReadString('\n'); got != want+"\n" {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
}

func (r *rig) awaitHeld(routeName string, count int) {
	r.t.Helper()
	for deadline := time.Now().Add(sluicetest.Patience); r.guard.Held(routeName) != count; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("%d requests are held, want %d", r.guard.Held(routeName), count)
		}
	}
}

// echo answers with the request's line, its host, the named headers and its body.
func echo(names ...string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		w.Header().Set("Content-Type", "text/plain")
		fmt.Fprint(w, r.Method, " ", r.RequestURI, " ", r.Host)
		for _, name := range names {
			fmt.Fprint(w, " ", r.Header[name])
		}
		fmt.Fprintf(w, " %s", body)
	}
}
