package main

import (
	"context"
	"errors"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

var quiet = nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {})

func connectAs(n *sluicetest.Node, name string) *nats.Conn {
	return n.Connect(nats.Token("hush-"+name), quiet)
}

// wantDenied fails the test unless the server refuses each "pub SUBJECT" or "sub SUBJECT".
func wantDenied(t *testing.T, nc *nats.Conn, attempts ...string) {
	t.Helper()
	for _, attempt := range attempts {
		verb, subject, _ := strings.Cut(attempt, " ")
		if verb == "sub" {
			must(nc.SubscribeSync(subject))(t)
		} else if err := nc.Publish(subject, []byte("{}")); err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(nc.Flush(), nc.LastError()); !errors.Is(err, nats.ErrPermissionViolation) || !strings.Contains(err.Error(), `"`+subject+`"`) {
			t.Errorf("%s is not refused: %v", attempt, err)
		}
	}
}

// misdirect submits a job for each of Sluice's own subjects, naming that as the reply subject.
func misdirect(t *testing.T, nc *nats.Conn, subject string) {
	t.Helper()
	for _, reply := range []string{"sluice.log.other", "sluice.submit.other", "$KV.bucket.key"} {
		if err := nc.PublishRequest(subject, reply, nil); err != nil {
			t.Fatal(err)
		}
	}
}

func consumeOne(t *testing.T, nc *nats.Conn, name string) (body string) {
	t.Helper()
	ctx, stop := context.WithTimeout(t.Context(), sluicetest.Patience)
	defer stop()
	err := must(workers.NewNATS(nc, ""))(t).Consume(ctx, name, func(_ context.Context, job *queue.Job) ([]byte, error) {
		body = string(job.Body)
		stop()
		return nil, nil
	}, workers.ConsumeOptions{})
	if err != nil {
		t.Fatal(err)
	}
	return body
}

func TestTokensGiveTheirSubjectsOnTheEmbeddedNATS(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, guarded)
	for _, stranger := range []nats.Option{quiet, nats.Token("hush-wrong"), nats.UserInfo("hush-shop", ""), nats.UserInfo("$G", "hush")} {
		if _, err := nats.Connect(n.NATSURL, stranger); !errors.Is(err, nats.ErrAuthorization) {
			t.Errorf("a stranger gets %v", err)
		}
	}
	shop, worker, ops, pipes := connectAs(n, "shop"), n.Connect(nats.UserInfo("$G", "hush-worker"), quiet), connectAs(n, "ops"), connectAs(n, "pipes")
	wantDenied(t, shop, "pub sluice.submit.other", "pub sluice.batch.other", "pub sluice.pull.q", "pub sluice.settle.q")
	wantDenied(t, worker, "pub sluice.submit.q", "pub sluice.pull.other", "pub sluice.check")
	wantDenied(t, pipes, "pub sluice.submit.q", "pub sluice.pull.q", "pub sluice.log.q", "pub $SYS.REQ.SERVER.PING")
	for _, nc := range []*nats.Conn{shop, worker, ops} {
		wantDenied(t, nc, "pub sluice.log.q", "pub sluice.claim.q", "pub sluice.cluster.all", "sub sluice.submit.q", "sub sluice.>",
			"pub $JS.API.STREAM.PURGE.sluice+q", "pub $JS.API.DIRECT.GET.sluice+q", "pub $JS.API.CONSUMER.CREATE.sluice+q", "pub $SYS.REQ.SERVER.PING")
	}

	ears := []*nats.Subscription{must(ops.SubscribeSync(">"))(t), must(pipes.SubscribeSync(">"))(t)}
	if err := errors.Join(ops.Flush(), pipes.Flush()); err != nil {
		t.Fatal(err)
	}
	misdirect(t, shop, "sluice.submit.q")
	must(must(jetstream.New(shop))(t).Publish(t.Context(), "sluice.submit.q", []byte("first")))(t)
	if !ask[wire.CheckResponse](t, shop, "sluice.check", oneCheck("api", "k")).Allowed || consumeOne(t, worker, "q") != "first" {
		t.Error("a check was denied, or a job with a forbidden reply subject was taken")
	}
	if err := errors.Join(ops.Flush(), pipes.Flush()); err != nil {
		t.Fatal(err)
	}
	for _, ear := range ears {
		if msg, err := ear.NextMsg(0); err == nil {
			t.Errorf("another token's client heard %s", msg.Subject)
		}
	}
	if queued(n, "other") != 0 || n.Metric(`sluice_unheard_refusals_total{code="forbidden"}`, bearer("ops")) != 3 {
		t.Error("an answer became a job, or its refusal was not counted")
	}
	wantNoSecretLogged(t, n)
}

func TestUsersStreamsAreKeptApartFromTheQueues(t *testing.T) {
	t.Parallel()
	open, _, _ := strings.Cut(guarded, "tokens:")
	n := sluicetest.Start(t, open)
	submit(n, "private")
	js := must(jetstream.New(n.Connect()))(t)
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{
		Name: "MINE", Subjects: []string{"mine"}, RePublish: &jetstream.RePublish{Source: "mine", Destination: "sluice.submit.other"},
	}))(t)
	if _, err := js.Stream(t.Context(), "sluice+q"); !errors.Is(err, jetstream.ErrStreamNotFound) {
		t.Errorf("without tokens, looking for a queue's stream: %v", err)
	}
	n.Stop()
	n.Configure(guarded)
	n.Start()

	js = must(jetstream.New(connectAs(n, "pipes")))(t)
	must(js.Publish(t.Context(), "mine", []byte("x")))(t) // the stream is still there, and has the server publish a job
	n.AwaitLog(`subject=sluice.submit.other code=forbidden`)
	if err := js.DeleteStream(t.Context(), "sluice+q"); !errors.Is(err, jetstream.ErrStreamNotFound) {
		t.Errorf("deleting a queue's stream: %v", err)
	}
	if _, err := js.CreateConsumer(t.Context(), "sluice+q", jetstream.ConsumerConfig{}); !errors.Is(err, jetstream.ErrStreamNotFound) {
		t.Errorf("consuming a queue's stream: %v", err)
	}
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "MIRROR", Mirror: &jetstream.StreamSource{Name: "sluice+q"}}))(t)
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "SOURCE", Sources: []*jetstream.StreamSource{{Name: "sluice+q"}}}))(t)
	n.Await("the mirror and the source to find no stream", func() bool {
		mirror, source := must(js.Stream(t.Context(), "MIRROR"))(t).CachedInfo(), must(js.Stream(t.Context(), "SOURCE"))(t).CachedInfo()
		if mirror.State.Msgs+source.State.Msgs > 0 {
			t.Fatal("a queue's frames were copied")
		}
		return failsToCopy(t, js, "MIRROR") && failsToCopy(t, js, "SOURCE")
	})
	if queued(n, "q") != 1 || queued(n, "other") != 0 {
		t.Error("the queues were changed")
	}
}

// failsToCopy asks by hand, as nats.go drops the error of a mirror or a source.
func failsToCopy(t *testing.T, js jetstream.JetStream, stream string) bool {
	info := must(js.Conn().Request("$JS.API.STREAM.INFO."+stream, nil, sluicetest.Patience))(t)
	return strings.Contains(string(info.Data), "stream not found")
}

func TestTheDocumentedPermissionsOfAnExternalNATS(t *testing.T) {
	t.Parallel()
	text := string(must(os.ReadFile("../../deploy/nats/permissions.conf"))(t))
	var documented server.Options
	if err := documented.ProcessConfigString("SLUICE_PASSWORD: s\nCHECKOUT_PASSWORD: c\nWORKER_PASSWORD: w\n" + text); err != nil {
		t.Fatal(err)
	}
	external := natstest.Start(t, func(o *server.Options) { o.Users = documented.Users })
	n := sluicetest.Start(t, "queues: {orders: {rate: 1000/s}, other: {rate: 1000/s}}", "SLUICE_NATS_URL="+strings.Replace(external.URL(), "//", "//sluice:s@", 1))
	checkout := external.Connect(nats.UserInfo("checkout", "c"), nats.CustomInboxPrefix("_INBOX.checkout"), quiet)
	worker := external.Connect(nats.UserInfo("worker", "w"), nats.CustomInboxPrefix("_INBOX.worker"), quiet)
	wantDenied(t, checkout, "pub sluice.submit.other", "pub sluice.pull.orders", "sub _INBOX.worker.>")
	for _, nc := range []*nats.Conn{checkout, worker} {
		wantDenied(t, nc, "pub sluice.log.orders", "pub sluice.cluster.all", "pub $JS.API.STREAM.PURGE.sluice+orders", "sub sluice.>", "sub _INBOX.>", "sub >")
	}

	other := must(must(jetstream.New(external.Connect(nats.UserInfo("sluice", "s"))))(t).Stream(t.Context(), "sluice+other"))(t)
	frames := other.CachedInfo().State.LastSeq
	misdirect(t, checkout, "sluice.submit.orders")
	// The server itself publishes a trace, wherever a header says.
	if err := checkout.PublishMsg(&nats.Msg{Subject: "sluice.check", Header: nats.Header{"Nats-Trace-Dest": {"sluice.log.other"}}}); err != nil {
		t.Fatal(err)
	}
	must(must(jetstream.New(checkout))(t).Publish(t.Context(), "sluice.submit.orders", []byte("first")))(t)
	n.Stop() // so that the log is read back under these permissions too
	if n.Start(); consumeOne(t, worker, "orders") != "first" {
		t.Error("a job with a forbidden reply subject was taken")
	}
	for seq := frames; seq <= must(other.Info(t.Context()))(t).State.LastSeq; seq++ {
		if msg, err := other.GetMsg(t.Context(), seq); err == nil && strings.HasPrefix(string(msg.Data), "{") {
			t.Errorf("a client had this written to a queue's stream: %s", msg.Data)
		}
	}
	if n.Do("GET /readyz", "").Want(http.StatusOK); queued(n, "other") != 0 || strings.Contains(n.Log(), "Violation") {
		t.Error("an answer became a job, or Sluice lacks a permission")
	}
}

func TestAStreamsTokenFeedsASourceAndReadsADelivery(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, strings.Replace(guarded, "queues:\n", `queues:
  piped:
    rate: 1000/s
    source: {stream: IN, subject: in}
    deliver: {jetstream: {subject: paced, stream: PACED, consumer: workers}}
`, 1))
	js := must(jetstream.New(connectAs(n, "pipes")))(t)
	if _, err := js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in"}}); err != nil {
		t.Fatal(err)
	}
	must(js.Publish(t.Context(), "in", []byte("through")))(t)
	var msg jetstream.Msg
	n.Await("the consumer to be made, and to answer", func() bool {
		if consumer, err := js.Consumer(t.Context(), "PACED", "workers"); err == nil {
			msg, _ = consumer.Next(jetstream.FetchMaxWait(sluicetest.Patience))
		}
		return msg != nil
	})
	if string(msg.Data()) != "through" {
		t.Errorf("%q is delivered", msg.Data())
	}
}
