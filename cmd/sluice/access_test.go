package main

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/certtest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

const guarded = `
queues:
  q: {rate: 100000/s, burst: 1000}
  other: {rate: 100000/s, burst: 1000}
limits: {api: {rate: 100/s}}
tokens:
  - {name: shop, secret: hush-shop, can: [submit, check], queues: [q]}
  - {name: worker, secret: hush-worker, can: [consume, read], queues: [q]}
  - {name: ops, secret: hush-ops, can: [admin]}
  - {name: pipes, secret: hush-pipes, can: [streams]}
`

func bearer(name string) string { return "Authorization: Bearer hush-" + name }

func queued(n *sluicetest.Node, name string) int {
	return sluicetest.Decode[queue.Status](n.Do("GET /v1/queues/"+name, "", bearer("ops")).Want(http.StatusOK)).Counts.Queued
}

func wantNoSecretLogged(t *testing.T, n *sluicetest.Node) {
	t.Helper()
	if n.Stop(); strings.Contains(n.Log(), "hush") {
		t.Error("a secret is logged")
	}
}

func TestTokensGuardTheAPI(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, guarded)
	n.Do("GET /healthz", "").Want(http.StatusOK)
	for _, request := range []string{"POST /v1/queues/q/jobs", "GET /v1/queues/unknown", "PUT /v1/queues", "GET /unknown"} {
		n.Do(request, "").WantProblem(http.StatusUnauthorized, "unauthorized", "Bearer")
	}
	n.Do("GET /v1/queues/unknown", "", bearer("worker")).WantProblem(http.StatusForbidden, "forbidden", "not for the queue")
	n.Do("GET /metrics", "", bearer("worker")).WantProblem(http.StatusForbidden, "forbidden", "some queues only")
	n.Do("GET /metrics", "", bearer("ops"), "Host: sluice.example").Want(http.StatusOK)
	for name, want := range map[string]int{"worker": 1, "ops": 2} {
		if list := sluicetest.Decode[wire.QueueList](n.Do("GET /v1/queues", "", bearer(name))).Queues; len(list) != want || list[want-1].Name != "q" {
			t.Errorf("%s is shown %+v", name, list)
		}
	}

	plain := must(workers.NewHTTP(n.URL, nil))(t)
	shop, wrong := must(plain.WithToken("hush-shop\n"))(t), must(plain.WithToken("hush-wrong"))(t)
	job := must(shop.Submit(t.Context(), "q", queue.Submission{}))(t)
	n.Do("GET /v1/queues/q/jobs/"+job.ID, "", bearer("shop")).Want(http.StatusOK)
	for client, want := range map[*workers.Client]error{plain: queue.ErrUnauthorized, wrong: queue.ErrUnauthorized, shop: queue.ErrForbidden} {
		_, err := client.Submit(t.Context(), "other", queue.Submission{})
		consumeErr := client.Consume(t.Context(), "q", func(context.Context, *queue.Job) ([]byte, error) { return nil, nil }, workers.ConsumeOptions{})
		if !errors.Is(err, want) || !errors.Is(consumeErr, want) {
			t.Errorf("got %v and %v, want %v", err, consumeErr, want)
		}
	}
	if queued(n, "q") != 1 || queued(n, "other") != 0 {
		t.Error("a refused request took effect")
	}
	wantNoSecretLogged(t, n)
}

func TestWithoutTokensAWebPageIsRefused(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast, "SLUICE_ALLOWED_HOSTS=Sluice.internal, sluice")
	n.Do("POST /v1/queues/q/jobs", "", "Origin: https://page.example").WantProblem(http.StatusForbidden, "forbidden", "another origin")
	n.Do("POST /v1/queues/q/jobs", "", "Host: page.example").WantProblem(http.StatusForbidden, "forbidden", "SLUICE_ALLOWED_HOSTS")
	n.Do("GET /readyz", "", "Host: page.example").Want(http.StatusOK)
	// A page may also post NATS's own protocol to its port.
	conn := must(net.Dial("tcp", strings.TrimPrefix(n.NATSURL, "nats://")))(t)
	defer conn.Close()
	must(io.WriteString(conn, "POST / HTTP/1.1\r\nHost: localhost\r\n\r\n\r\nCONNECT {}\r\nPUB sluice.submit.q 1\r\nx\r\nPING\r\n"))(t)
	if said, _ := io.ReadAll(conn); !strings.HasSuffix(string(said), "-ERR 'Authorization Violation'\r\n") {
		t.Errorf("the NATS port answers %q", said)
	}
	if submit(n, "", "Host: sluice.internal"); status(n).Counts.Queued != 1 {
		t.Error("a page submitted a job")
	}
}

func TestTLSCoversBothListenersAndFollowsItsFiles(t *testing.T) {
	t.Parallel()
	pem := filepath.Join(t.TempDir(), "sluice.pem")
	trust := certtest.Write(t, pem)
	n := sluicetest.New(t, guarded, "SLUICE_TLS_CERT="+pem, "SLUICE_TLS_KEY="+pem)
	n.Listen()
	n.Do("GET /healthz", "").Want(http.StatusBadRequest)
	for range 2 {
		web := &http.Client{Transport: &http.Transport{TLSClientConfig: trust}}
		overHTTP := must(must(workers.NewHTTP(strings.Replace(n.URL, "http", "https", 1), web))(t).WithToken("hush-shop"))(t)
		n.Await("a job to be taken over TLS", func() bool {
			_, err := overHTTP.Submit(t.Context(), "q", queue.Submission{})
			return err == nil
		})
		nc := n.Connect(nats.Token("hush-shop"), nats.Secure(trust))
		if must(must(workers.NewNATS(nc, ""))(t).Submit(t.Context(), "q", queue.Submission{}))(t); !nc.TLSRequired() {
			t.Error("the NATS listener does not insist on TLS")
		}
		trust = certtest.Write(t, pem) // and no longer the one before
	}
	n.Stop()
}
