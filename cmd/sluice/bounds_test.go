package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
)

// These go past the fixed bounds of the manual. Those on memory are in memory_test.go,
// and those of ten seconds and more are passed in simulated time, in package shaper.

func wantRaw(t *testing.T, conn net.Conn, status int, words string) {
	t.Helper()
	got, body := answerOn(conn)
	if got != status || !strings.Contains(body, words) {
		t.Errorf("got %d %.300s, want %d with %q", got, body, status, words)
	}
}

func TestTheBoundsOnSizesAndCountsAreNamed(t *testing.T) {
	t.Parallel()
	n, _ := startGateway(t, fast+"\nlimits: {l: {rate: 1000/s}}\nroutes: [{match: {path: /}, upstream: UPSTREAM}]", func(http.ResponseWriter, *http.Request) {})
	for path, limit := range map[string]int{
		"/v1/queues/q/batch": 64 * units.MiB, "/v1/queues/q/settle": 64 * units.MiB, "/v1/queues/q/pull": units.KiB,
		"/v1/check": units.MiB, "/v1/queues/q/purge": units.MiB, "/v1/queues/q/override": units.MiB, "/v1/limits/l/reset": units.MiB,
	} {
		// The answer comes with none of the body sent.
		conn := rawRequest(t, n, fmt.Sprintf("POST %s HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n", path, limit+1))
		wantRaw(t, conn, http.StatusRequestEntityTooLarge, units.FormatSize(int64(limit)))
	}
	endless := rawRequest(t, n, "POST /v1/queues/q/batch HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\nffffffff\r\n")
	go func() { _, _ = endless.Write(make([]byte, wire.MaxRequestBytes+units.MiB)) }() // the answer tells what became of it
	wantRaw(t, endless, http.StatusRequestEntityTooLarge, "64MiB")

	list := func(name, entry string, count int) string {
		return `{"` + name + `":[` + strings.Repeat(entry+",", count-1) + entry + `]}`
	}
	for _, c := range []struct {
		request, name, entry string
		most                 int
	}{
		{"POST /v1/queues/q/batch", "jobs", `{}`, 1000},
		{"POST /v1/queues/q/settle", "settlements", `{"lease": "x", "outcome": "done"}`, 1000},
		{"POST /v1/queues/q/replay", "ids", `"x"`, 1000},
		{"POST /v1/check", "checks", `{"limit": "l"}`, 64},
	} {
		n.Do(c.request, list(c.name, c.entry, c.most)).Want(http.StatusOK)
		n.Do(c.request, list(c.name, c.entry, c.most+1)).WantProblem(http.StatusBadRequest, "invalid_request", fmt.Sprint(c.most))
	}
	n.Do("POST /v1/queues/q/pull", `{"max": 1001}`).WantProblem(http.StatusBadRequest, "invalid_request", "1000")
	n.Do("GET /v1/queues/q/jobs?limit=1001", "").WantProblem(http.StatusBadRequest, "invalid_request", "1000")
	n.Do("GET /v1/queues/q/keys?limit=1001", "").WantProblem(http.StatusBadRequest, "invalid_request", "1000")
	n.Do("POST /v1/queues/q/jobs", "", "Sluice-Delay: "+strings.Repeat("0s", 20_000)).WantProblem(http.StatusBadRequest, "invalid_request", "256")

	for _, base := range []string{n.URL, n.GatewayURL} {
		via(t, base, "GET /healthz", "", "Cookie: "+strings.Repeat("x", 63*units.KiB)).Want(http.StatusOK)
		via(t, base, "GET /healthz", "", "Cookie: "+strings.Repeat("x", 64*units.KiB)).WantProblem(http.StatusRequestHeaderFieldsTooLarge, "headers_too_large", "64KiB")
		via(t, base, "GET /healthz", "", "Cookie: "+strings.Repeat("x", 140*units.KiB)).Want(http.StatusRequestHeaderFieldsTooLarge)
	}
	n.WantPeakBelow(idleCap + 2*wire.MaxRequestBytes)
}

func TestTheAnswerToAPullIsBounded(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast, "SLUICE_FSYNC=1s")
	const jobs = 40
	for range jobs {
		submit(n, strings.Repeat("x", 512*units.KiB))
	}
	largest := 0
	for left := jobs; left > 0; {
		response := n.Do("POST /v1/queues/q/pull", `{"max": 1000}`).Want(http.StatusOK)
		got := strings.Count(response.Body, `"lease":`)
		if got == 0 || len(response.Body) > 16*units.MiB {
			t.Fatalf("%d jobs came in %d bytes", got, len(response.Body))
		}
		left, largest = left-got, max(largest, got)
	}
	t.Logf("the largest answer had %d jobs", largest)
	n.WantPeakBelow(busyCap)
}

func TestWaitingPullsAreBounded(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	nc := n.Connect()
	replies := must(nc.SubscribeSync(nats.NewInbox()))(t)
	for range 10_001 {
		err := nc.PublishRequest("sluice.pull.q", replies.Subject, []byte(`{"wait": "5m"}`))
		if err != nil {
			t.Fatal(err)
		}
	}
	if reply := must(replies.NextMsg(sluicetest.Patience))(t); !bytes.Contains(reply.Data, []byte("10000 pulls")) {
		t.Errorf("got %s", reply.Data)
	}
	n.Do("POST /v1/queues/q/pull", "{}").WantProblem(http.StatusServiceUnavailable, "unavailable", "10000 pulls")
	n.WantPeakBelow(busyCap)
}

func TestWaitsForAResultAreBounded(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	// The waits are streams of HTTP/2, so that the test needs few descriptors.
	n, web := startWithTLS(t, fast)
	answers := make(chan int)
	for range 10_001 {
		go func() {
			request, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, n.URL+"/v1/queues/q/jobs", nil)
			request.Header = http.Header{"Prefer": {"wait=300"}, "Idempotency-Key": {"all wait for one job"}}
			response, err := web.Do(request)
			status := 0
			if err == nil {
				status = response.StatusCode
				response.Body.Close()
			}
			select {
			case answers <- status:
			case <-t.Context().Done():
			}
		}()
	}
	select {
	case status := <-answers:
		if status != http.StatusAccepted {
			t.Errorf("the wait too many got %d", status)
		}
	case <-time.After(sluicetest.Patience):
		t.Error("the wait too many is kept waiting")
	}
	n.WantPeakBelow(busyCap)
}

func TestPausedKeysAreBounded(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	n := sluicetest.Start(t, fast, "SLUICE_FSYNC=1s")
	const keys, connections = 100_000, 100
	var clients sync.WaitGroup
	for c := range connections {
		var requests strings.Builder
		for key := c; key < keys; key += connections {
			requests.WriteString(rawPost("/v1/queues/q/pause", fmt.Sprintf(`{"key": "%d"}`, key)))
		}
		conn := rawRequest(t, n, "")
		clients.Go(func() { _, _ = io.WriteString(conn, requests.String()) }) // the answers tell what became of them
		clients.Go(func() {
			for in, left := bufio.NewReader(conn), keys/connections; left > 0; left-- {
				response, err := http.ReadResponse(in, nil)
				if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusOK {
					t.Errorf("got %+v, %v", response, err)
					conn.Close()
					return
				}
			}
		})
	}
	clients.Wait()
	n.Do("POST /v1/queues/q/pause", `{"key": "one more"}`).WantProblem(http.StatusTooManyRequests, "storage_full", "100000 keys")
	n.Do("POST /v1/queues/q/override", `{"key": "one more", "weight": 2}`).WantProblem(http.StatusTooManyRequests, "storage_full", "100000 keys")
	n.WantPeakBelow(busyCap)
}

// wantRefusalWithin fails unless a submission is refused with the words, and soon after the time that they name.
func wantRefusalWithin(t *testing.T, n *sluicetest.Node, bound time.Duration) {
	t.Helper()
	began := time.Now()
	n.Do("POST /v1/queues/q/jobs", "x").WantProblem(http.StatusServiceUnavailable, "unavailable", fmt.Sprintf("waits %v at most", bound))
	if took := time.Since(began); took > 3*bound {
		t.Errorf("the refusal took %v", took)
	}
	n.WantPeakBelow(idleCap)
}

func TestTheTimeWaitingToBeStoredIsBounded(t *testing.T) {
	t.Parallel()
	external := startFreezable(t)
	n := sluicetest.Start(t, fast, "SLUICE_NATS_URL="+external.url)
	external.freeze()
	wantRefusalWithin(t, n, 3*time.Second)
}

func TestTheTimeWaitingForAnOwnerIsBounded(t *testing.T) {
	t.Parallel()
	external := natstest.Start(t, func(o *server.Options) {
		deaf := &server.Permissions{Subscribe: &server.SubjectPermission{Deny: []string{"sluice.cluster.all.>", "sluice.cluster.all"}}}
		o.Users, o.NoAuthUser = []*server.User{{Username: "deaf", Permissions: deaf}}, "deaf"
	})
	n := sluicetest.New(t, fast, "SLUICE_NATS_URL="+external.URL())
	n.Listen()
	n.Await("NATS to be reached", func() bool { return strings.Contains(n.Do("GET /readyz", "").Body, "joining") })
	wantRefusalWithin(t, n, 5*time.Second)
	// A node that reaches NATS and has not joined must hold a rolling update back for longer than this.
	n.Do("GET /readyz/node", "").WantProblem(http.StatusServiceUnavailable, "unavailable", "starting")
}

func TestTheBodiesOfHeldRequestsAreBounded(t *testing.T) {
	t.Parallel()
	n, _ := startGateway(t, `
limits: {l: {rate: 1/h}}
routes:
  - {match: {path: /held}, upstream: UPSTREAM, limits: [{limit: l}], on_limit: hold, max_hold: 2h, max_held: 1000}
  - {match: {path: /}, upstream: UPSTREAM}`, func(http.ResponseWriter, *http.Request) {})
	via(t, n.GatewayURL, "GET /held", "").Want(http.StatusOK)
	var held uploads
	for range 400 {
		held.start(t, n.GatewayURL, rawPost("/held", strings.Repeat("x", units.MiB))+" ", "256MiB")
	}
	held.awaitRefusals(n, 400-256)
	via(t, n.GatewayURL, "POST /", "not held").Want(http.StatusOK)
	n.WantPeakBelow(busyCap)
}
