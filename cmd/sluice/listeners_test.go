package main

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/certtest"
	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
)

// startWithTLS returns a node that is ready, and a client of HTTP/2 that trusts it.
func startWithTLS(t *testing.T, config string, env ...string) (*sluicetest.Node, *http.Client) {
	t.Helper()
	pem := filepath.Join(t.TempDir(), "sluice.pem")
	// With one dial at a time, it opens a connection only when those that it has are full.
	web := &http.Client{Transport: &http.Transport{TLSClientConfig: certtest.Write(t, pem), ForceAttemptHTTP2: true, MaxConnsPerHost: 1}}
	t.Cleanup(web.CloseIdleConnections)
	n := sluicetest.New(t, config, append(env, "SLUICE_TLS_CERT="+pem, "SLUICE_TLS_KEY="+pem)...)
	n.Listen()
	n.URL = strings.Replace(n.URL, "http", "https", 1)
	n.Await("the node to be ready", func() bool {
		response, err := web.Get(n.URL + "/readyz")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})
	return n, web
}

func TestUnderTLSANATSClientGetsNothingDoneInTheClear(t *testing.T) {
	t.Parallel()
	n, web := startWithTLS(t, fast)
	conn := must(net.Dial("tcp", strings.TrimPrefix(n.NATSURL, "nats://")))(t)
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(sluicetest.Patience))
	in := bufio.NewReader(conn)
	if info := must(in.ReadString('\n'))(t); !strings.Contains(info, `"tls_required":true`) {
		t.Errorf("the greeting is %s", info)
	}
	must(io.WriteString(conn, "CONNECT {}\r\nPUB sluice.submit.q 1\r\nx\r\nPING\r\n"))(t)
	if rest, _ := io.ReadAll(in); len(rest) > 0 {
		t.Errorf("the server went on with %q", rest)
	}
	nc := n.Connect(nats.Secure(web.Transport.(*http.Transport).TLSClientConfig))
	if ack := ask[wire.PublishAck](t, nc, "sluice.submit.q", "x"); ack.Job == nil || ack.Seq != 1 {
		t.Errorf("the first job under TLS got %+v", ack)
	}
}

func TestANodeIsReadyWithABrokenQueueOrWithoutNATS(t *testing.T) {
	t.Parallel()
	const config = "queues: {q: {rate: 10/s}}\nlimits: {l: {rate: 10/s}}\ntokens: [{name: ops, secret: hush-ops, can: [admin]}]"
	external, away := natstest.Start(t), natstest.Start(t)
	away.Stop()
	broken := sluicetest.Start(t, config, "SLUICE_NATS_URL="+external.URL())
	broken.AwaitNodeReadiness(http.StatusOK)
	broken.Do("POST /v1/queues/q/jobs", "x", bearer("ops")).Want(http.StatusAccepted)
	broken.Kill()
	must(must(jetstream.New(external.Connect()))(t).Publish(t.Context(), "sluice.log.q", []byte("junk")))(t)
	nodes := []*sluicetest.Node{broken, sluicetest.New(t, config, "SLUICE_NATS_URL="+away.URL())}
	for _, n := range nodes {
		n.Listen()
		n.Do("GET /readyz/node", "").WantProblem(http.StatusServiceUnavailable, "unavailable", "starting")
	}
	for _, n := range nodes {
		n.AwaitNodeReadiness(http.StatusOK)
		n.Do("GET /readyz", "").Want(http.StatusServiceUnavailable)
		n.Do("POST /v1/check", `{"checks": [{"limit": "l"}]}`, bearer("ops")).Want(http.StatusOK)
		n.Stop()
	}
}

func TestADrainingNodeSaysSoOnANewConnection(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	n.AwaitNodeReadiness(http.StatusOK)
	slow := rawRequest(t, n, "POST /v1/queues/q/jobs HTTP/1.1\r\nHost: localhost\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n")
	wantRaw(t, slow, http.StatusContinue, "")
	n.Signal(syscall.SIGTERM)
	n.AwaitNodeReadiness(http.StatusServiceUnavailable)
	n.Do("GET /readyz/node", "").WantProblem(http.StatusServiceUnavailable, "unavailable", "shutting down")
	n.Do("GET /healthz", "").Want(http.StatusOK)
	submit(n, "sent before the load balancer has heard")
	must(io.WriteString(slow, "x"))(t)
	wantRaw(t, slow, http.StatusAccepted, "queued")
	if code := n.AwaitExit(); code != 0 {
		t.Errorf("the node exited with %d", code)
	}
}

func TestAPublisherThatFloodsAFullQueueIsHeldBackAndLosesNothingElse(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 1/s, capacity: 1}, other: {rate: 1/s}}")
	flooder, body, began := n.Connect(), make([]byte, 64<<10), time.Now()
	const messages = 1500 // whose refusals cost two seconds
	for range messages {
		err := flooder.Publish("sluice.submit.q", body)
		if err != nil {
			t.Fatal(err)
		}
	}
	if ack := ask[wire.PublishAck](t, n.Connect(), "sluice.submit.other", "x"); ack.Error != nil {
		t.Errorf("another queue's job got %+v", ack.Error)
	}
	n.Await("every job to be judged by the queue", func() bool { return n.Metric(`sluice_unheard_refusals_total{code="queue_full"}`) == messages-1 })
	if took := time.Since(began); took < time.Second {
		t.Errorf("the flood was read in %v", took)
	}
}
