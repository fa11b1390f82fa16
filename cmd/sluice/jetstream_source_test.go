package main

import (
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// An inflow is the stream IN, whose subjects end with a key, and whose messages are numbered for each key.
type inflow struct {
	t      *testing.T
	js     jetstream.JetStream
	env    string
	sent   map[string]int
	pulled map[string]int
}

func newInflow(t *testing.T, servers *natstest.Cluster, config jetstream.StreamConfig) *inflow {
	in := &inflow{t: t, js: must(jetstream.New(servers.Connect()))(t), env: "SLUICE_NATS_URL=" + servers.URL(), sent: map[string]int{}, pulled: map[string]int{}}
	config.Name, config.Subjects = "IN", []string{"in.*"}
	must(in.js.CreateStream(t.Context(), config))(t)
	return in
}

func (in *inflow) send(key string, count, size int) {
	for range count {
		must(in.js.PublishAsync("in."+key, []byte(strconv.Itoa(in.sent[key])+strings.Repeat(" ", size))))(in.t)
		in.sent[key]++
	}
	<-in.js.PublishAsyncComplete()
}

// take settles that many jobs, each of which must be the next of its key.
func (in *inflow) take(n *sluicetest.Node, count int) {
	in.t.Helper()
	for count > 0 {
		response := n.Do("POST /v1/queues/q/pull", fmt.Sprintf(`{"max": %d, "wait": "30s"}`, min(count, 1000))).Want(http.StatusOK)
		jobs := sluicetest.Decode[wire.PullResponse](response).Jobs
		if len(jobs) == 0 {
			in.t.Fatalf("pulled %v of %v", in.pulled, in.sent)
		}
		var settlements []string
		for _, pulled := range jobs {
			job := pulled.Job()
			if got := strings.TrimSpace(string(job.Body)); got != strconv.Itoa(in.pulled[job.Key]) {
				in.t.Fatalf("job %d of the key %s is message %s", in.pulled[job.Key], job.Key, got)
			}
			in.pulled[job.Key]++
			settlements = append(settlements, fmt.Sprintf(`{"lease": %q, "outcome": "done"}`, job.Lease))
		}
		n.Do("POST /v1/queues/q/settle", `{"settlements": [`+strings.Join(settlements, ",")+`]}`).Want(http.StatusOK)
		count -= len(jobs)
	}
}

func (in *inflow) awaitConsumer(n *sluicetest.Node, state string, reached func(*jetstream.ConsumerInfo) bool) {
	in.t.Helper()
	n.Await("the consumer to be "+state, func() bool {
		c, err := in.js.Consumer(in.t.Context(), "IN", "sluice+q")
		return err == nil && reached(c.CachedInfo())
	})
}

// awaitEnd checks that nothing is left once the consumer has nothing more to deliver.
func (in *inflow) awaitEnd(n *sluicetest.Node) {
	in.t.Helper()
	in.awaitConsumer(n, "at its end", func(c *jetstream.ConsumerInfo) bool { return c.NumPending == 0 && c.NumAckPending == 0 })
	n.Await("nothing to be held", func() bool { return status(n).Source.HeldKeys == 0 })
	if counts := status(n).Counts; counts != (queue.Counts{}) {
		in.t.Errorf("a second job was made: %+v", counts)
	}
}

func (in *inflow) removeConsumer() {
	in.t.Helper()
	if err := in.js.DeleteConsumer(in.t.Context(), "IN", "sluice+q"); err != nil {
		in.t.Fatal(err)
	}
}

func TestASourceResumesWhereItWasOnceItsConsumerIsRemoved(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	const config = `queues: {q: {rate: 100000/s, burst: 1000, keep: {idempotency_count: 1000}, source: {stream: IN, key: "subject:2", start: new}}}`
	for name, start := range map[string]func(*testing.T) *natstest.Cluster{
		"present": func(t *testing.T) *natstest.Cluster { return natstest.Start(t) },
		"oldest":  func(t *testing.T) *natstest.Cluster { return natstest.StartProgram(t, natstest.Oldest(t), 1, "") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			in := newInflow(t, start(t), jetstream.StreamConfig{ConsumerLimits: jetstream.StreamConsumerLimits{InactiveThreshold: time.Second}})
			in.send("old", 3, 0)
			n := sluicetest.Start(t, config, in.env)
			in.awaitEnd(n)
			n.Stop() // before it has had any message
			for deadline := time.Now().Add(sluicetest.Patience); ; time.Sleep(20 * time.Millisecond) {
				if _, err := in.js.Consumer(t.Context(), "IN", "sluice+q"); err != nil || time.Now().After(deadline) {
					break
				}
			}
			in.send("a", 1500, 0) // more than the queue has idempotency keys for
			n.Start()
			in.take(n, 1500)
			in.awaitEnd(n)

			n.Kill()
			in.removeConsumer()
			in.send("a", 5, 0)
			n.Start()
			in.take(n, 5)
			in.awaitEnd(n)
			if in.pulled["old"] > 0 {
				t.Error("messages from before the first start were taken")
			}
		})
	}
}

func TestASourceTakesOverTheConsumerOfAnOlderRelease(t *testing.T) {
	t.Parallel()
	in := newInflow(t, natstest.Start(t), jetstream.StreamConfig{})
	older := must(in.js.CreateConsumer(t.Context(), "IN", jetstream.ConsumerConfig{Durable: "sluice+q", AckWait: 3 * time.Second, MaxAckPending: -1}))(t)
	in.send("a", 4, 0)
	takeNumbered(t, older, 4)
	in.pulled["a"] = 4
	n := sluicetest.Start(t, `queues: {q: {rate: 1000/s, source: {stream: IN, key: "subject:2"}}}`, in.env)
	n.Await("the position", func() bool {
		positions, err := in.js.Stream(t.Context(), "sluice++sources")
		return err == nil && positions.CachedInfo().State.Msgs == 1
	})
	in.removeConsumer()
	in.send("a", 2, 0)
	in.take(n, 2)
	in.awaitEnd(n)
}

func awaitHeld(n *sluicetest.Node, key, reason string) (source queue.SourceStatus) {
	n.Await("the status to name the key", func() bool {
		source = status(n).Source
		return source.HeldKeys == 1 && source.Keys[0].Key == key && strings.Contains(source.Keys[0].Reason, reason)
	})
	return source
}

func TestAKeyWithoutRoomHoldsUpNoOtherKeyOfASource(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	const queueWith = `queues: {q: {rate: 100000/s, burst: 1000, source: {stream: IN, key: "subject:2"}, %s}}`
	const smallPark = "per_key: {capacity: 50, park_capacity: 50}"
	for name, c := range map[string]struct {
		fields, reason string
		retention      jetstream.RetentionPolicy
		count, size    int
		// What happens while the key is held.
		restart, removeConsumer bool
	}{
		"its park":        {fields: smallPark, reason: "park_capacity", count: 400},
		"its bytes":       {fields: "max_bytes: 1MiB, per_key: {capacity: 1000}", reason: "half of", count: 60, size: 200_000},
		"a new owner":     {fields: smallPark, reason: "park_capacity", count: 400, retention: jetstream.InterestPolicy, restart: true},
		"many, new owner": {fields: smallPark, reason: "park_capacity", count: 3500, restart: true},
		"no consumer":     {fields: smallPark + ", keep: {idempotency_count: 1000}", reason: "park_capacity", count: 400, restart: true, removeConsumer: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			in := newInflow(t, natstest.Start(t), jetstream.StreamConfig{Retention: c.retention})
			n := sluicetest.Start(t, fmt.Sprintf(queueWith, c.fields), in.env)
			in.awaitEnd(n)
			n.Do("POST /v1/queues/q/pause", `{"key": "full"}`).Want(http.StatusOK)
			for range c.count / 2 {
				in.send("full", 1, c.size)
				in.send("full", 1, 0) // which would fit where the one before it does not
			}
			in.send("other", 1200, 0)
			in.take(n, 1200)
			awaitHeld(n, "full", c.reason)
			if keys, messages := n.Metric(`sluice_source_held_keys{queue="q"}`), n.Metric(`sluice_source_held_messages{queue="q"}`); keys != 1 || messages == 0 {
				t.Errorf("the metrics say %v keys and %v messages", keys, messages)
			}
			if c.count > 3000 {
				in.awaitConsumer(n, "delivering again", func(c *jetstream.ConsumerInfo) bool { return c.NumRedelivered > 3000 })
			}
			if c.restart {
				n.Stop()
				if c.removeConsumer {
					in.removeConsumer()
				}
				in.send("full", 5, 0)
				in.send("other", 5, 0)
				n.Start()
				in.take(n, 5)
			}
			n.Do("POST /v1/queues/q/resume", `{"key": "full"}`).Want(http.StatusOK)
			in.take(n, in.sent["full"])
			in.awaitEnd(n)
		})
	}
}

func TestASourceSaysWhenJetStreamCanHoldNoMoreBack(t *testing.T) {
	t.Parallel()
	in := newInflow(t, natstest.Start(t), jetstream.StreamConfig{})
	must(in.js.CreateConsumer(t.Context(), "IN", jetstream.ConsumerConfig{Durable: "sluice+q", AckWait: 3 * time.Second, MaxAckPending: 10}))(t)
	in.send("full", 30, 0)
	in.send("other", 3, 0)
	nodes := sluicetest.StartCluster(t, strings.TrimPrefix(in.env, "SLUICE_NATS_URL="), 2,
		`queues: {q: {rate: 1000/s, source: {stream: IN, key: "subject:2"}, per_key: {capacity: 2, park_capacity: 2}}}`)
	_, others := nodes.Split("q")
	n := others[0]
	n.Await("the status to name the limit", func() bool { return strings.Contains(awaitHeld(n, "full", "park").Waiting, "max_ack_pending of 10") })
	in.take(n, 33)
	in.awaitEnd(n)
}
