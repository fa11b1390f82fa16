package express

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

const (
	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
)

// A rig is a server on connections in memory. Its handler echoes, after a time that the request may name.
type rig struct {
	*Server
	t       *testing.T
	door    handOff
	logged  strings.Builder
	served  chan error
	mu      sync.Mutex
	handled []string // "express", "usual" or "hung up", for each request
}

type door struct {
	*handOff
	once *sync.Once
}

func (d door) Close() error {
	d.once.Do(func() { d.handOff.Close() })
	return nil
}

func withRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, door: handOff{next: make(chan accepted), closed: make(chan struct{})}, served: make(chan error, 1)}
		r.Server = New(&http.Server{
			Handler: r, ErrorLog: log.New(&r.logged, "", 0), ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout,
		}, func(request *http.Request) bool { return request.URL.Path != "/usual" })
		go func() { r.served <- r.Serve(door{&r.door, new(sync.Once)}) }()
		defer func() {
			if err := errors.Join(r.Close(), <-r.served); !errors.Is(err, http.ErrServerClosed) {
				t.Error(err)
			}
		}()
		test(t, r)
	})
}

func (r *rig) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	how := "usual"
	if _, ok := w.(*response); ok {
		how = "express"
	}
	body, _ := io.ReadAll(request.Body)
	if string(body) == "panic" {
		panic("as asked")
	}
	if wait, err := time.ParseDuration(string(body)); err == nil {
		select {
		case <-time.After(wait):
		case <-request.Context().Done():
			how = "hung up"
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.handled = append(r.handled, how)
	w.Header()["X-Echo"] = []string{string(body), "again"}
	w.Header().Set("Content-Type", "text/plain")
	w.WriteHeader(http.StatusAccepted)
	_, _ = w.Write(body)
}

func (r *rig) wantHandled(want ...string) {
	r.t.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if fmt.Sprint(r.handled) != fmt.Sprint(want) {
		r.t.Fatalf("the requests were handled as %q, want %q", r.handled, want)
	}
}

// A client keeps all that it is sent.
type client struct {
	net.Conn
	t      *testing.T
	mu     sync.Mutex
	heard  []byte
	closed bool
}

func (r *rig) dial() *client {
	near, far := net.Pipe()
	r.door.give(accepted{conn: far})
	c := &client{Conn: near, t: r.t}
	r.t.Cleanup(func() { near.Close() })
	go func() {
		for buffer := make([]byte, 512); !c.closed; {
			n, err := near.Read(buffer)
			c.mu.Lock()
			c.heard, c.closed = append(c.heard, buffer[:n]...), err != nil
			c.mu.Unlock()
		}
	}()
	return c
}

// send returns what has been heard since the last call, once nothing more can happen at this instant.
func (c *client) send(text string) string {
	c.t.Helper()
	if text != "" {
		if _, err := io.WriteString(c, text); err != nil {
			c.t.Fatal(err)
		}
	}
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	heard := c.heard
	c.heard = nil
	return string(heard)
}

func (c *client) isClosed() bool {
	synctest.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.closed
}

func post(path, body string) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: h\r\nContent-Length: %d\r\n\r\n%s", path, len(body), body)
}

func TestAnswersAreThoseOfNetHTTP(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		ours, theirs := r.dial(), r.dial()
		for _, body := range []string{"a longer one", "", "a\r\nb: c"} {
			if got, want := ours.send(post("/", body)), theirs.send(post("/usual", body)); got != want {
				t.Fatalf("the answer is\n%q, and net/http's\n%q", got, want)
			}
			time.Sleep(time.Second)
		}
		r.wantHandled("express", "usual", "express", "usual", "express", "usual")
	})
}

func TestEveryRequestIsAnsweredInOrderHoweverItIsCut(t *testing.T) {
	requests := []string{post("/", "one"), post("/", "two"), post("/usual", "three"), post("/", "four")}
	all := strings.Join(requests, "")
	for cut := range len(all) {
		withRig(t, func(t *testing.T, r *rig) {
			c := r.dial()
			var bodies []string
			for answer := range strings.SplitSeq(c.send(all[:cut])+c.send(all[cut:]), "HTTP/1.1 202") {
				_, body, _ := strings.Cut(answer, "\r\n\r\n")
				bodies = append(bodies, body)
			}
			if got := strings.Join(bodies, " "); got != " one two three four" {
				t.Fatalf("cut at %d, the answers are %q", cut, got)
			}
			r.wantHandled("express", "express", "usual", "usual")
		})
	}
}

func TestASlowRequestIsLeftToNetHTTP(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c, text := r.dial(), post("/", "late")
		c.send(text[:20])
		time.Sleep(2 * restWithin)
		if answer := c.send(text[20:]); !strings.HasSuffix(answer, "late") {
			t.Fatalf("the answer is %q", answer)
		}
		r.wantHandled("usual")
	})
}

func TestSilentClientsAreCutOff(t *testing.T) {
	for sent, after := range map[string]time.Duration{
		"": headerTimeout, "POST / HT": headerTimeout, post("/", "x"): idleTimeout,
	} {
		withRig(t, func(t *testing.T, r *rig) {
			c := r.dial()
			c.send(sent)
			if time.Sleep(after - time.Millisecond); c.isClosed() {
				t.Fatalf("after %q the connection is closed early", sent)
			}
			if time.Sleep(time.Millisecond); !c.isClosed() {
				t.Fatalf("after %q the connection stays open", sent)
			}
		})
	}
}

func TestASlowHandlerHearsOfAHangUpAndOfNothingElse(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		patient, gone := r.dial(), r.dial()
		patient.send(post("/", "5s"))
		gone.send(post("/", "5s"))
		gone.Close()
		time.Sleep(watchAfter)
		r.wantHandled("hung up")
		patient.send(post("/", "1s"))
		time.Sleep(6 * time.Second)
		patient.send(post("/", "at once"))
		r.wantHandled("hung up", "express", "express", "express")
	})
}

func TestShutdownAnswersWhatIsUnderWay(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		idle, busy, usual := r.dial(), r.dial(), r.dial()
		idle.send(post("/", "x"))
		busy.send(post("/", "3s"))
		usual.send(post("/usual", "4s"))
		ended := make(chan error, 1)
		go func() { ended <- r.Shutdown(t.Context()) }()
		if !idle.isClosed() || busy.isClosed() || r.door.give(accepted{}) {
			t.Fatal("only the idle connection and the listener should be closed")
		}
		if err := <-ended; err != nil {
			t.Fatal(err)
		}
		for _, c := range []*client{busy, usual} {
			if answer := c.send(""); !strings.Contains(answer, "Connection: close\r\n") || !c.isClosed() {
				t.Fatalf("the last answer is %q", answer)
			}
		}
		r.wantHandled("express", "express", "usual")
	})
}

func TestCloseCutsWhatShutdownWaitedForInVain(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.dial()
		c.send(post("/", "1m"))
		patience, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if err := r.Shutdown(patience); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
		if err := r.Close(); err != nil || !c.isClosed() {
			t.Fatalf("the connection stays open: %v", err)
		}
		r.wantHandled("hung up")
	})
}

func TestAPanicCostsOneConnection(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		c := r.dial()
		if answer := c.send(post("/", "panic")); answer != "" || !c.isClosed() || !strings.Contains(r.logged.String(), "as asked") {
			t.Fatalf("the answer is %q, and the log %q", answer, &r.logged)
		}
		r.dial().send(post("/", "x"))
		r.wantHandled("express")
	})
}

func TestAPassingFailureToAcceptIsWaitedOut(t *testing.T) {
	withRig(t, func(_ *testing.T, r *rig) {
		r.door.give(accepted{err: &net.DNSError{IsTemporary: true}})
		r.dial().send(post("/usual", "x"))
		time.Sleep(time.Second)
		r.wantHandled("usual")
	})
}
