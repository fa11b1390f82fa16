package main

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os/exec"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/queue"
)

const (
	fromIn = `source: {stream: IN, subject: "in.*", key: "subject:2"}`
	toOut  = `deliver: {jetstream: {subject: out, stream: OUT, consumer: workers, max_pending: 5}}`
)

func awaitWorkers(t *testing.T, n *sluicetest.Node, js jetstream.JetStream) (c jetstream.Consumer) {
	t.Helper()
	n.Await("the consumer", func() bool {
		var err error
		c, err = js.Consumer(t.Context(), "OUT", "workers")
		return err == nil
	})
	return c
}

func awaitCounts(n *sluicetest.Node, want queue.Counts) {
	n.Await(fmt.Sprintf("the counts %+v", want), func() bool { return pushStatus(n).Counts == want })
}

// takeNumbered acknowledges messages that must be numbered from 0 in order, and returns the last.
func takeNumbered(t *testing.T, c jetstream.Consumer, count int) (msg jetstream.Msg) {
	t.Helper()
	for i := range count {
		msg = must(c.Next(jetstream.FetchMaxWait(sluicetest.Patience)))(t)
		if err := msg.DoubleAck(t.Context()); err != nil || string(msg.Data()) != strconv.Itoa(i) {
			t.Fatalf("message %d is %.20q: %v", i, msg.Data(), err)
		}
	}
	return msg
}

func TestStockGoClientsAreThrottledAndMeetNoFlood(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 50/s, capacity: 4, "+fromIn+", "+toOut+"}}")
	js := must(jetstream.New(n.Connect()))(t)
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in.*"}}))(t)
	for i := range 30 {
		msg := &nats.Msg{Subject: "in.acme", Data: []byte(strconv.Itoa(i)), Header: nats.Header{"Order-ID": {"a", "b"}, "Content-Type": {"text/plain"}}}
		must(js.PublishMsg(t.Context(), msg, jetstream.WithMsgID(strconv.Itoa(i)), jetstream.WithExpectStream("IN")))(t)
	}
	workers := awaitWorkers(t, n, js)
	n.Await("the relay to hold back", func() bool {
		s := pushStatus(n)
		return s.Counts.Queued+s.Counts.Parked == 25 && s.Bottleneck == queue.BottleneckNoConsumers
	})
	if pending := must(workers.Info(t.Context()))(t).NumPending; pending != 5 {
		t.Fatalf("%d messages wait for the consumer", pending)
	}
	began := time.Now()
	h := takeNumbered(t, workers, 30).Headers()
	if took := time.Since(began); took < 24*20*time.Millisecond-10*time.Millisecond {
		t.Errorf("the 25 that were held back came in %v", took)
	}
	n.Do("GET /v1/queues/q/jobs/"+h.Get("Nats-Msg-Id"), "").Want(http.StatusOK)
	h.Del("Nats-Msg-Id")
	want := nats.Header{"Order-ID": {"a", "b"}, "Content-Type": {"text/plain"}, "Sluice-Key": {"acme"}, "Sluice-Meta-source-subject": {"in.acme"}}
	if !reflect.DeepEqual(h, want) {
		t.Errorf("the headers are %v", h)
	}
	n.Stop()
}

func TestStockNodeClientsAreThrottled(t *testing.T) {
	t.Parallel()
	node := sluicetest.NeedNode(t, "testdata/natsjs")
	n := sluicetest.Start(t, "queues: {q: {rate: 20/s, "+fromIn+", "+toOut+"}}")
	awaitWorkers(t, n, must(jetstream.New(n.Connect()))(t))
	ctx, cancel := context.WithTimeout(t.Context(), 2*sluicetest.Patience)
	defer cancel()
	client := exec.CommandContext(ctx, node, "testdata/natsjs/client.js", n.NATSURL, "20")
	client.Stderr = t.Output()
	lines := json.NewDecoder(bytes.NewReader(must(client.Output())(t)))
	for i := range 20 {
		var got struct {
			Body, Order, Key string
			MS               float64
		}
		if err := lines.Decode(&got); err != nil || got.Body != strconv.Itoa(i) || got.Order != "o"+got.Body || got.Key != "acme" || got.MS < float64(50*i-10) {
			t.Fatalf("message %d is %+v: %v", i, got, err)
		}
	}
}

func TestARelayAltersNothingAndWaitsOutAFullStream(t *testing.T) {
	t.Parallel()
	broker := natstest.Start(t)
	js := must(jetstream.New(broker.Connect()))(t)
	stream := must(js.CreateStream(t.Context(), jetstream.StreamConfig{
		Name: "OUT", Subjects: []string{"out", "other"}, Retention: jetstream.InterestPolicy, MaxMsgs: 2, Discard: jetstream.DiscardNew, MaxMsgSize: 500,
	}))(t)
	workers := must(stream.CreateConsumer(t.Context(), jetstream.ConsumerConfig{Durable: "workers", MaxDeliver: 7}))(t)
	streamBefore, workersBefore := stream.CachedInfo().Config, workers.CachedInfo().Config

	n := sluicetest.Start(t, "queues: {q: {rate: 100/s, max_in_flight: 1, retry: {attempts: 1}, "+toOut+"}}", "SLUICE_NATS_URL="+broker.URL())
	if job := submitAndWait(n, strings.Repeat("x", 501)); job.State != queue.Dead || !strings.Contains(job.LastError, "size") {
		t.Errorf("a job too large for the stream is %+v", job)
	}
	submitNumbered(n, 3)
	n.AwaitLog("maximum messages exceeded")
	takeNumbered(t, workers, 3)
	awaitCounts(n, queue.Counts{Dead: 1})
	if !reflect.DeepEqual(must(stream.Info(t.Context()))(t).Config, streamBefore) || !reflect.DeepEqual(must(workers.Info(t.Context()))(t).Config, workersBefore) {
		t.Error("the stream or the consumer was altered")
	}
}

func TestASourceDropsNothingAndDoublesNothing(t *testing.T) {
	t.Parallel()
	broker := natstest.Start(t)
	js := must(jetstream.New(broker.Connect()))(t)
	in := must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in.*"}, Retention: jetstream.WorkQueuePolicy}))(t)
	must(js.Publish(t.Context(), "in.a", make([]byte, 101)))(t)
	must(js.PublishMsg(t.Context(), &nats.Msg{Subject: "in.a", Header: nats.Header{"Sluice-Cost": {"abc"}}}))(t)
	for i := range 20 {
		must(js.Publish(t.Context(), "in.a", []byte(strconv.Itoa(i))))(t)
	}
	const fields = "rate: 1000/s, max_body: 100, capacity: 2, park_capacity: 8, " + fromIn
	n := sluicetest.Start(t, "queues: {q: {"+fields+"}}", "SLUICE_NATS_URL="+broker.URL())
	awaitCounts(n, queue.Counts{Queued: 2, Parked: 8})
	n.AwaitLog(`(?s)cannot be a job.*body_too_large`)
	n.AwaitLog("the source waits for the queue")
	n.Await("only what is stored to be acknowledged", func() bool { return must(in.Info(t.Context()))(t).State.Msgs == 12 })
	if aside := n.Metric(`sluice_source_messages_total{queue="q",result="set_aside"}`); aside < 2 {
		t.Errorf("%v messages were set aside", aside)
	}

	n.Kill()
	n.Configure("queues: {q: {" + fields + ", " + toOut + "}}")
	n.Start()
	takeNumbered(t, awaitWorkers(t, n, js), 20)
	awaitCounts(n, queue.Counts{})
	n.Await("the two set aside to be all that is left", func() bool {
		state := must(in.Info(t.Context()))(t).State
		return state.Msgs == 2 && state.FirstSeq == 1
	})
}

func TestARedeliveryMakesNoSecondJob(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, `queues: {q: {rate: 1/s, source: {stream: IN, key: "header:tenant"}}}`)
	js := must(jetstream.New(n.Connect()))(t)
	create := func() {
		must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in"}}))(t)
		must(js.PublishMsg(t.Context(), &nats.Msg{Subject: "in", Header: nats.Header{"Tenant": {"acme"}}}))(t)
	}
	create()
	awaitCounts(n, queue.Counts{Queued: 1})
	if err := js.DeleteConsumer(t.Context(), "IN", "sluice+q"); err != nil {
		t.Fatal(err)
	}
	n.Await("the redelivery", func() bool { return n.Metric(`sluice_source_messages_total{queue="q",result="duplicate"}`) > 0 })
	awaitCounts(n, queue.Counts{Queued: 1})

	// The first message of a new stream has the same sequence, and is another message.
	if err := js.DeleteStream(t.Context(), "IN"); err != nil {
		t.Fatal(err)
	}
	create()
	awaitCounts(n, queue.Counts{Queued: 2})
	if keys := n.Do("GET /v1/queues/q/keys", ""); !strings.Contains(keys.Body, `"acme"`) {
		t.Errorf("the keys are %s", keys.Body)
	}
}

func TestAStreamThatWouldLoopIsNotRead(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, `queues: {q: {rate: 1/s, source: {stream: IN}}}`)
	js := must(jetstream.New(n.Connect()))(t)
	n.AwaitLog("stream not found|the source cannot use its stream")
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"*.settle.*"}, NoAck: true}))(t)
	n.Stop()
	n.Start()
	n.AwaitLog("which are Sluice's own")
	n.Await("the metric", func() bool { return n.Metric(`sluice_jetstream_blocked{queue="q",role="source"}`) == 1 })
}
