//go:build unix

package main

import (
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const fewFiles = 200

func startWithFewFiles(t *testing.T, config string) *sluicetest.Node {
	t.Helper()
	n := sluicetest.New(t, config)
	n.MaxFiles = fewFiles
	n.Start()
	return n
}

// crowd opens more connections than the node has descriptors, and sends the text on each.
func crowd(t *testing.T, url, text string) (conns []net.Conn) {
	t.Helper()
	_, address, _ := strings.Cut(url, "://")
	for range 2 * fewFiles {
		conn := must(net.Dial("tcp", address))(t)
		t.Cleanup(func() { conn.Close() })
		_, _ = io.WriteString(conn, text) // it fails if the node has dropped the connection already
		conns = append(conns, conn)
	}
	return conns
}

// afresh sends a request on a connection of its own.
func afresh(t *testing.T, n *sluicetest.Node, request string) (status int, body string) {
	conn := rawRequest(t, n, request)
	defer conn.Close()
	return answerOn(conn)
}

func awaitAfresh(t *testing.T, n *sluicetest.Node, request string, want int) (body string) {
	t.Helper()
	began := time.Now()
	n.Await(fmt.Sprintf("%d to %.40q", want, request), func() bool {
		var status int
		status, body = afresh(t, n, request)
		return status == want
	})
	if took := time.Since(began); took > 8*time.Second { // less than the crowd's own connections last
		t.Errorf("%.40q was locked out for %v", request, took)
	}
	return body
}

func rawGet(path string) string { return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\n\r\n" }

// wantStorageUnharmed stores enough to make the embedded server open new files.
func wantStorageUnharmed(t *testing.T, n *sluicetest.Node, nc *nats.Conn) {
	t.Helper()
	for range 20 {
		if ack := ask[wire.PublishAck](t, nc, "sluice.submit.q", strings.Repeat("x", 500<<10)); ack.Error != nil {
			t.Fatalf("a job was refused: %+v", ack.Error)
		}
	}
	if strings.Contains(n.Log(), "too many open files") {
		t.Error("the node ran out of descriptors")
	}
}

func TestBusyClientsPastTheBoundAreToldAndStorageKeepsItsDescriptors(t *testing.T) {
	t.Parallel()
	n := startWithFewFiles(t, "queues: {q: {rate: 1000/s}, empty: {rate: 1/s}}")
	nc := n.Connect()
	pulls := crowd(t, n.URL, rawPost("/v1/queues/empty/pull", `{"wait": "5m"}`))
	words := fmt.Sprint("the limit on open files, ", fewFiles)
	wantRaw(t, pulls[len(pulls)-1], http.StatusServiceUnavailable, words)
	for _, path := range []string{"/healthz", "/readyz", "/readyz/node"} {
		awaitAfresh(t, n, rawGet(path), http.StatusOK)
	}
	if metrics := awaitAfresh(t, n, rawGet("/metrics"), http.StatusOK); strings.Contains(metrics, `sluice_connections_refused_total{kind="api"} 0`) {
		t.Error("no refusal is counted")
	}
	wantStorageUnharmed(t, n, nc)

	var err error
	for i := 0; err == nil && i < fewFiles; i++ {
		var more *nats.Conn
		more, err = nats.Connect(n.NATSURL)
		t.Cleanup(more.Close)
	}
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("a NATS client too many got %v", err)
	}
	wantStorageUnharmed(t, n, nc)
	for _, conn := range pulls {
		conn.Close()
	}
	awaitAfresh(t, n, rawPost("/v1/queues/q/jobs", "x"), http.StatusAccepted)
}

func TestIdleAndSilentClientsLockNobodyOut(t *testing.T) {
	t.Parallel()
	n := startWithFewFiles(t, fast)
	for _, text := range []string{"", rawGet("/healthz"), "POST /v1/che"} {
		idle := crowd(t, n.URL, text)
		awaitAfresh(t, n, rawPost("/v1/queues/q/jobs", "x"), http.StatusAccepted)
		for _, conn := range idle {
			conn.Close()
		}
	}
	crowd(t, n.NATSURL, "")
	var nc *nats.Conn
	n.Await("a NATS client to get in", func() bool {
		nc, _ = nats.Connect(n.NATSURL)
		return nc != nil
	})
	defer nc.Close()
	wantStorageUnharmed(t, n, nc)
}

func TestAFloodAtTheGatewayLeavesTheAPIItsConnections(t *testing.T) {
	t.Parallel()
	upstream := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() }))
	t.Cleanup(upstream.Close)
	n := startWithFewFiles(t, fast+fmt.Sprintf("\nroutes: [{match: {path: /}, upstream: %q, timeout: 5m}]", upstream.URL))
	hanging := crowd(t, n.GatewayURL, rawGet("/"))
	wantRaw(t, hanging[len(hanging)-1], http.StatusServiceUnavailable, "gateway connections open, which is the limit")
	for range 10 {
		wantRaw(t, rawRequest(t, n, rawPost("/v1/queues/q/jobs", "x")), http.StatusAccepted, "queued")
	}
	if n.Metric(`sluice_connections{kind="upstream"}`) == 0 || n.Metric(`sluice_gateway_upstream_errors_total{route="/"}`) > 0 {
		t.Error("the connections to the upstream are not counted, or it is blamed")
	}
	wantStorageUnharmed(t, n, n.Connect())
}

func TestAPushThatWaitsForAConnectionIsNotBlamedOnItsReceiver(t *testing.T) {
	t.Parallel()
	const jobs = 2 * fewFiles
	var received atomic.Int64
	open := make(chan struct{})
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, _ *http.Request) {
		received.Add(1)
		select {
		case <-open:
		case <-t.Context().Done():
		}
	}))
	t.Cleanup(receiver.Close)
	n := startWithFewFiles(t, fmt.Sprintf(
		"queues: {q: {rate: 100000/s, burst: 1000, max_in_flight: 1000, retry: {attempts: 1}, deliver: {http: {url: %q, timeout: 1m}}}}", receiver.URL))
	submitNumbered(n, jobs)
	n.Await("every job to be under way, and one to wait", func() bool {
		return pushStatus(n).Counts.Active == jobs && n.Metric(`sluice_connections_refused_total{kind="push"}`) > 0
	})
	close(open)
	n.Await("every job to be done", func() bool { return pushStatus(n).Counts == queue.Counts{} })
	if s := pushStatus(n); s.Totals.Done != jobs || s.Totals.Released != jobs || received.Load() != jobs || strings.Contains(n.Log(), "a delivery failed") {
		t.Errorf("the receiver got %d requests, and the queue has %+v", received.Load(), s.Totals)
	}
}

func TestMaxConnectionsHoldsUnderTLS(t *testing.T) {
	t.Parallel()
	n, web := startWithTLS(t, fast, "SLUICE_MAX_CONNECTIONS=3")
	web.CloseIdleConnections()
	trust := web.Transport.(*http.Transport).TLSClientConfig.Clone()
	trust.NextProtos = nil
	send := func(request string) net.Conn {
		conn := must(tls.Dial("tcp", strings.TrimPrefix(n.URL, "https://"), trust))(t)
		t.Cleanup(func() { conn.Close() })
		must(io.WriteString(conn, request))(t)
		return conn
	}
	var clients []*nats.Conn
	n.Await("three NATS clients", func() bool {
		nc, err := nats.Connect(n.NATSURL, nats.Secure(trust))
		if err == nil {
			t.Cleanup(nc.Close)
			clients = append(clients, nc)
		}
		return len(clients) == 3
	})
	const words = "SLUICE_MAX_CONNECTIONS allows 3"
	_, err := nats.Connect(n.NATSURL, nats.Secure(trust))
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("a NATS client too many got %v", err)
	}
	wantRaw(t, send(rawPost("/v1/queues/q/jobs", "x")), http.StatusServiceUnavailable, words)
	wantRaw(t, send(rawGet("/healthz")), http.StatusOK, "ok")
}
