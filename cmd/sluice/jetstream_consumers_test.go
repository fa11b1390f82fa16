package main

import (
	"strconv"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/queue"
)

func TestASourceThatStartsAtNewSkipsOnlyWhatWasThereAtFirst(t *testing.T) {
	t.Parallel()
	broker := natstest.Start(t)
	js := must(jetstream.New(broker.Connect()))(t)
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in"}}))(t)
	must(js.Publish(t.Context(), "in", []byte("old")))(t)
	n := sluicetest.Start(t, "queues: {q: {rate: 100/s, source: {stream: IN, start: new}, "+toOut+"}}", "SLUICE_NATS_URL="+broker.URL())
	n.Await("the source's consumer", func() bool {
		_, err := js.Consumer(t.Context(), "IN", "sluice+q")
		return err == nil
	})
	n.Stop()
	must(js.Publish(t.Context(), "in", []byte("0")))(t)
	n.Start()
	must(js.Publish(t.Context(), "in", []byte("1")))(t)
	takeNumbered(t, awaitWorkers(t, n, js), 2)
}

func TestARelayFeedsAPushConsumerAndHoldsBackWhileNobodyListens(t *testing.T) {
	t.Parallel()
	broker := natstest.Start(t)
	conn := broker.Connect()
	js := must(jetstream.New(conn))(t)
	stream := must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "OUT", Subjects: []string{"out"}}))(t)
	workers := must(stream.CreatePushConsumer(t.Context(), jetstream.ConsumerConfig{Durable: "workers", DeliverSubject: "pushed"}))(t)
	n := sluicetest.Start(t, "queues: {q: {rate: 100/s, "+toOut+"}}", "SLUICE_NATS_URL="+broker.URL())
	submitNumbered(n, 12)
	n.Await("the relay to hold back", func() bool {
		s := pushStatus(n)
		return s.Counts == queue.Counts{Queued: 7} && s.Bottleneck == queue.BottleneckNoConsumers
	})
	if pending := must(workers.Info(t.Context()))(t).NumPending; pending != 5 {
		t.Fatalf("%d messages wait for the consumer", pending)
	}
	pushed := must(conn.SubscribeSync("pushed"))(t)
	for i := range 12 {
		if msg := must(pushed.NextMsg(sluicetest.Patience))(t); msg.Ack() != nil || string(msg.Data) != strconv.Itoa(i) {
			t.Fatalf("message %d is %q", i, msg.Data)
		}
	}
	awaitCounts(n, queue.Counts{})
}
