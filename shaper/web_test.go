package shaper

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/connections"
	"github.com/sluice/sluice/shaper/internal/service"
)

// newPipeListener gives connections in memory, so that the bounds of a minute can be passed in simulated time.
func newPipeListener() (listener net.Listener, dial func(request string) net.Conn) {
	shared := &sharedListener{inner: addressOnly{}, next: make(chan net.Conn)}
	return shared.view(), func(request string) net.Conn {
		near, far := net.Pipe()
		shared.next <- far
		_, _ = io.WriteString(near, request) // a server that does not read it gives no answer either
		return near
	}
}

type addressOnly struct{ net.Listener }

func (addressOnly) Addr() net.Addr { return &net.TCPAddr{} }

// withAPI serves the API of a node that has no limiter, and no queue behind its queue q. So a request that reaches either panics.
func withAPI(t *testing.T, test func(t *testing.T, svc *service.Service, dial func(string) net.Conn)) {
	synctest.Test(t, func(t *testing.T) {
		logger := slog.New(slog.DiscardHandler)
		listener, dial := newPipeListener()
		a := &assembly{
			logger: logger, metrics: newMetrics(), svc: service.New(), warden: &warden{gate: new(access.Gate)}, listener: listener,
			parsed: &parsed{traffic: traffic{connections: connections.New(connections.Options{Logger: logger, MaxClients: 1})}},
		}
		a.svc.SetQueues([]*service.Queue{{Name: "q", Config: queue.Config{MaxBody: 100_000}}})
		ctx, stop := context.WithCancel(t.Context())
		var group errgroup.Group
		drain := a.serveAPI(ctx, &group)
		defer func() {
			stop()
			stopDraining := drain()
			_ = group.Wait()
			stopDraining()
		}()
		test(t, a.svc, dial)
	})
}

// hear returns the answer on a connection as text, or nothing if it is closed without one, and how long that took.
func hear(conn net.Conn) (answer string, took time.Duration) {
	defer conn.Close()
	began := time.Now()
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return "", time.Since(began)
	}
	defer response.Body.Close()
	body, _ := io.ReadAll(response.Body)
	return fmt.Sprint(response.StatusCode, " ", string(body)), time.Since(began)
}

func postText(path, headers, body string) string {
	return fmt.Sprintf("POST %s HTTP/1.1\r\nHost: localhost\r\n%sContent-Length: %d\r\n\r\n%s", path, headers, len(body), body)
}

func TestAPanicInAHandlerHoldsNoMemoryAndNoConnection(t *testing.T) {
	withAPI(t, func(t *testing.T, svc *service.Service, dial func(string) net.Conn) {
		large := "Cookie: " + strings.Repeat("x", 20_000) + "\r\n" // which is reserved too, and leaves the short path
		for _, headers := range []string{"", large} {
			for path, body := range map[string]string{
				"/v1/check": `{"checks": [{"limit": "l"}]}`, "/v1/queues/q/jobs": "x", "/v1/queues/q/batch": `{"jobs": [{}]}`,
				"/v1/queues/q/pull": "{}", "/v1/queues/q/settle": `{"settlements": []}`, "/v1/queues/q/pause": "{}",
			} {
				answer, _ := hear(dial(postText(path, headers, body)))
				synctest.Wait()
				if answer != "" || svc.Buffers.Used() != 0 {
					t.Errorf("%s: the answer is %q, and %d bytes are reserved", path, answer, svc.Buffers.Used())
				}
			}
		}
		// The node has room for one connection.
		if answer, _ := hear(dial("GET /v1/token HTTP/1.1\r\nHost: localhost\r\n\r\n")); !strings.HasPrefix(answer, "200") {
			t.Errorf("after the panics: %s", answer)
		}
	})
}

func TestTheAPIBoundsTheTimeToSendARequest(t *testing.T) {
	withAPI(t, func(t *testing.T, _ *service.Service, dial func(string) net.Conn) {
		for _, path := range []string{"/v1/queues/q/jobs", "/v1/queues/q/batch"} {
			request := postText(path, "", "body")
			if answer, took := hear(dial(request[:40])); answer != "" || took != 10*time.Second {
				t.Errorf("%s: unfinished headers get %q after %v", path, answer, took)
			}
			answer, took := hear(dial(request[:len(request)-1]))
			if !strings.HasPrefix(answer, "408") || !strings.Contains(answer, "within 1m") || took != time.Minute {
				t.Errorf("%s: an unfinished body gets %q after %v", path, answer, took)
			}
		}
	})
}

func TestANodeHasStartedOnceItHasJoinedOrCannot(t *testing.T) {
	for _, c := range []struct {
		name  string
		state startState
		after time.Duration
	}{
		{"all is well", startState{connected: true, joined: true, queuesReady: true}, 0},
		{"a queue is broken", startState{connected: true, joined: true}, 5 * time.Second},
		{"NATS is away", startState{}, 5 * time.Second},
		{"it has not joined the others", startState{connected: true}, 30 * time.Second},
	} {
		if !c.state.started(c.after) || c.after > 0 && c.state.started(c.after-1) {
			t.Errorf("when %s, it does not start after just %v", c.name, c.after)
		}
	}
}
