package connections

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/buffers"
)

func newBudget(files, streams, maxClients int) *Budget {
	return New(Options{
		FileLimit: func() int { return files }, Streams: func() int { return streams }, MaxClients: maxClients, Logger: slog.New(slog.DiscardHandler),
	})
}

func TestNoOrderOfFloodsTakesStoragesDescriptorsOrAnotherKindsPart(t *testing.T) {
	for _, c := range []struct{ files, streams int }{{128, 1}, {1024, 100}, {20_000, 5000}, {1 << 20, 10}, {1 << 30, 10}} {
		for first := range Kind(kinds) {
			b := newBudget(c.files, c.streams, 0)
			l, all := b.limits(), 0
			for i := range Kind(kinds) {
				k := (first + i) % kinds
				b.open[k] = b.most(k, l)
				all += b.open[k]
				if b.open[k] < max(1, min(l.total, DefaultMaxClients)/16) {
					t.Errorf("%+v: after a flood of %s, %s has %d", c, first, k, b.open[k])
				}
			}
			clients := b.open[API] + b.open[Gateway] + b.open[NATS]
			if left := c.files - all - clientKinds*l.overflow; left < ownFiles+filesPerStream*c.streams || clients > DefaultMaxClients || all > 3*DefaultMaxClients {
				t.Errorf("%+v: %v are open, which leaves %d", c, b.open, left)
			}
		}
	}
}

// A port is a listener in memory.
type port struct {
	next   chan net.Conn
	faults chan error
	closed chan struct{}
	close  func()
}

func newPort() *port {
	p := &port{next: make(chan net.Conn), faults: make(chan error), closed: make(chan struct{})}
	p.close = sync.OnceFunc(func() { close(p.closed) })
	return p
}

func (p *port) Accept() (net.Conn, error) {
	select {
	case conn := <-p.next:
		return conn, nil
	case err := <-p.faults:
		return nil, err
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *port) Addr() net.Addr { return &net.TCPAddr{} }
func (p *port) Close() error   { p.close(); return nil }

func (p *port) dial(context.Context, string, string) (net.Conn, error) {
	near, far := net.Pipe()
	p.next <- far
	return near, nil
}

// serve answers after the time that is the path, once it has the body. /health is urgent.
func serve(t *testing.T, b *Budget, k Kind) *port {
	p := newPort()
	server := &http.Server{Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, new(NewUpload(r)))
		wait, _ := time.ParseDuration(r.URL.Path[1:])
		select {
		case <-time.After(wait):
		case <-r.Context().Done():
		}
	})}
	Prepare(server, func(r *http.Request) bool { return r.URL.Path == "/health" })
	go server.Serve(b.Listen(p, k, ListenOptions{PlainHTTP: true, Headers: new(buffers.Pool).Share("headers")})) //nolint:errcheck // it ends with the test
	t.Cleanup(func() { server.Close() })
	return p
}

// A client gathers the answers on its connection.
type client struct {
	net.Conn
	answers chan string // closed with the connection
}

func (p *port) connect(t *testing.T, request string) *client {
	conn, _ := p.dial(t.Context(), "", "")
	t.Cleanup(func() { conn.Close() })
	c := &client{conn, make(chan string, 8)}
	go func() {
		defer close(c.answers)
		for in := bufio.NewReader(conn); ; {
			response, err := http.ReadResponse(in, nil)
			if err != nil {
				return
			}
			body, _ := io.ReadAll(response.Body)
			response.Body.Close()
			c.answers <- fmt.Sprint(response.StatusCode, " ", string(body))
		}
	}()
	c.send(request)
	return c
}

func (c *client) send(request string) {
	if request != "" {
		_, _ = io.WriteString(c, request)
	}
	synctest.Wait()
}

// heard returns the next answer, "closed", or nothing.
func (c *client) heard() string {
	synctest.Wait()
	select {
	case answer, open := <-c.answers:
		if !open {
			return "closed"
		}
		return answer
	default:
		return ""
	}
}

func get(path string) string { return "GET " + path + " HTTP/1.1\r\nHost: h\r\n\r\n" }

func wantHeard(t *testing.T, c *client, words ...string) {
	t.Helper()
	got := c.heard()
	for _, w := range words {
		if !strings.Contains(got, w) || w == "" && got != "" {
			t.Fatalf("heard %q, want %q", got, words)
		}
	}
}

func TestPastTheBoundAClientIsToldAndAHealthCheckAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := serve(t, newBudget(1024, 0, 2), API)
		busy := []*client{p.connect(t, get("/1m")), p.connect(t, get("/1m"))}
		time.Sleep(time.Second)
		refused, health := p.connect(t, get("/")), p.connect(t, get("/health"))
		wantHeard(t, refused, "503", "2 api connections", "SLUICE_MAX_CONNECTIONS allows 2")
		wantHeard(t, refused, "closed")
		wantHeard(t, health, "200")
		wantHeard(t, health, "closed")
		time.Sleep(time.Minute)
		wantHeard(t, busy[0], "200")
		wantHeard(t, busy[1], "200")
	})
}

func TestAClientTakesThePlaceOfTheOneThatHasBeenIdleLongest(t *testing.T) {
	for name, c := range map[string]struct {
		request string
		after   time.Duration
	}{
		"kept alive":         {get("/"), leastIdle},
		"silent":             {"", leastIdle},
		"unfinished headers": {"GET / HT", leastIdle},
		"a stalled body":     {"POST / HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\n", leastIdle + uploadGrace},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				p := serve(t, newBudget(1024, 0, 2), API)
				oldest := p.connect(t, c.request)
				oldest.heard()
				time.Sleep(time.Millisecond)
				newer := p.connect(t, c.request)
				newer.heard()
				time.Sleep(c.after - 2*time.Millisecond)
				wantHeard(t, p.connect(t, get("/")), "503")
				time.Sleep(lookEvery)
				wantHeard(t, p.connect(t, get("/")), "200")
				wantHeard(t, oldest, "closed")
				wantHeard(t, newer, "")
			})
		})
	}
}

func TestSilentNewcomersTakeNobodysPlaceAndAreSoonWorkedOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := serve(t, newBudget(256, 0, 1), API)
		resident := p.connect(t, get("/"))
		wantHeard(t, resident, "200")
		time.Sleep(time.Second)
		first, began := p.connect(t, ""), time.Now()
		for range 1000 {
			p.connect(t, "")
		}
		if time.Since(began) > time.Second {
			t.Errorf("they took %v", time.Since(began))
		}
		wantHeard(t, first, "503", "SLUICE_MAX_CONNECTIONS")
		resident.send(get("/"))
		wantHeard(t, resident, "200")
		health := p.connect(t, get("/health"))
		wantHeard(t, health, "200")
	})
}

func TestAnErrorInAcceptingNeverEndsTheServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := serve(t, newBudget(1024, 0, 0), API)
		for _, err := range []error{syscall.EMFILE, syscall.ENOMEM, syscall.ENOBUFS, errors.New("anything else")} {
			p.faults <- &net.OpError{Op: "accept", Err: err}
			wantHeard(t, p.connect(t, get("/")), "200")
		}
	})
}

// receiver returns a transport under the budget, to a server that has no bound.
func receiver(t *testing.T, b *Budget) *http.Transport {
	transport := &http.Transport{DialContext: serve(t, newBudget(1<<20, 0, 0), API).dial, MaxIdleConnsPerHost: 1000}
	t.Cleanup(b.Attach(transport, Push))
	t.Cleanup(transport.CloseIdleConnections)
	return transport
}

func fetch(ctx context.Context, transport *http.Transport, url string, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	request, _ := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	response, err := transport.RoundTrip(request)
	if err != nil {
		return err
	}
	return response.Body.Close()
}

func TestADeliveryThatWaitsForAConnectionKeepsItsWholeTimeout(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(128, 0, 0)
		transport, line, began := receiver(t, b), NewLine(), time.Now()
		var deliveries sync.WaitGroup
		for range 200 {
			deliveries.Go(func() {
				var err error
				reached := line.Do(t.Context(), func(ctx context.Context) { err = fetch(ctx, transport, "http://slow/1s", time.Second+time.Millisecond) })
				if !reached || err != nil {
					t.Errorf("got %v, %v", reached, err)
				}
			})
		}
		deliveries.Wait()
		if took := time.Since(began); took < 5*time.Second || took > 10*time.Second {
			t.Errorf("200 deliveries of a second took %v on at most %d connections", took, b.most(Push, b.limits()))
		}
	})
}

func TestAReceiverThatHangsLeavesConnectionsForTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(256, 0, 0)
		transport := receiver(t, b)
		var refused atomic.Int64
		var hanging sync.WaitGroup
		for range 200 {
			hanging.Go(func() {
				err := fetch(t.Context(), transport, "http://hangs/1h", time.Minute)
				if errors.Is(err, queue.ErrUnavailable) && strings.Contains(err.Error(), "open files, 256") {
					refused.Add(1)
				}
			})
		}
		time.Sleep(2 * dialPatience)
		err := fetch(t.Context(), transport, "http://other/", time.Second)
		if err != nil || refused.Load() == 0 {
			t.Errorf("another receiver got %v, after %d refusals", err, refused.Load())
		}
		hanging.Wait()
	})
}

func TestIdleConnectionsOfOneTransportGiveWayToAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBudget(128, 0, 0)
		first, second := receiver(t, b), receiver(t, b)
		var burst sync.WaitGroup
		for range 100 {
			burst.Go(func() { _ = fetch(t.Context(), first, "http://same/1s", time.Minute) })
		}
		time.Sleep(2 * dialPatience)
		_ = fetch(t.Context(), first, "http://same/", time.Second) // which has the transport keep its connections again
		burst.Wait()
		err := fetch(t.Context(), second, "http://same/", time.Second)
		if err != nil {
			t.Error(err)
		}
	})
}

func TestALackOfDescriptorsIsNotTheReceiversFault(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, until := serve(t, newBudget(1024, 0, 0), API), time.Now().Add(time.Minute)
		transport := &http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, address string) (net.Conn, error) {
			if time.Now().Before(until) {
				return nil, &net.OpError{Op: "dial", Err: syscall.EMFILE}
			}
			return p.dial(ctx, network, address)
		}}
		newBudget(1024, 0, 0).Attach(transport, Push)
		var err error
		deliver := func(ctx context.Context) { err = fetch(ctx, transport, "http://h/", time.Second) }
		ctx, cancel := context.WithTimeout(t.Context(), time.Second+time.Millisecond)
		defer cancel()
		if NewLine().Do(ctx, deliver) {
			t.Error("a delivery that was stopped in line is said to have been made")
		}
		if !NewLine().Do(t.Context(), deliver) || err != nil {
			t.Errorf("got %v", err)
		}
	})
}
