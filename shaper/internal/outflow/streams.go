package outflow

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue/durable"
)

const (
	requestTimeout = 5 * time.Second
	// attachEvery is the time between two tries to find a stream and its consumer.
	attachEvery = 500 * time.Millisecond
)

// A Broker is the NATS that holds the streams of relays and sources.
type Broker struct {
	Conn      *nats.Conn
	Namespace string // Sluice's own, which relays and sources keep out of
	Domain    string // the JetStream domain; default: that of the server
	// Storage, if set, says whether the server that Conn has reached may be used.
	Storage  *durable.Storage
	Replicas int // of a stream that has to be created; default 3 on a cluster, else 1
}

// keepAttached runs work again whenever it fails, until ctx ends. work calls
// attached once it has found what it needs.
func (b *Broker) keepAttached(ctx context.Context, q Queue, role string, work func(js jetstream.JetStream, attached func()) error) {
	t := trouble{logger: q.logger(), failing: "the " + role + " cannot use its stream, and will keep trying", works: "the " + role + " has its stream again"}
	defer q.Metrics.setBlocked(q.Name, role, false)
	js, err := streams.Connect(b.Conn, b.Domain, jetstream.WithDefaultTimeout(requestTimeout), jetstream.WithPublishAsyncTimeout(requestTimeout))
	if err != nil {
		t.begin(err.Error())
		return
	}
	defer js.CleanupPublisher()
	for {
		err := b.reachable()
		if err == nil {
			err = work(js, func() {
				t.end()
				q.Metrics.setBlocked(q.Name, role, false)
			})
		}
		if ctx.Err() != nil {
			return
		}
		t.begin(streams.Explain(js, err).Error())
		q.Metrics.setBlocked(q.Name, role, true)
		wake.Sleep(ctx, attachEvery)
	}
}

func (b *Broker) reachable() error {
	switch {
	case !b.Conn.IsConnected():
		return nats.ErrDisconnected
	case b.Storage != nil:
		return b.Storage.CheckServer(b.Conn)
	}
	return nil
}

// checkForeign refuses a stream that takes in Sluice's own traffic.
func (b *Broker) checkForeign(c *jetstream.StreamConfig) error {
	own := slices.ContainsFunc(c.Subjects, func(s string) bool { return strings.HasPrefix(s, b.Namespace+".") })
	for _, verb := range []string{wire.VerbSubmit, wire.VerbBatch, wire.VerbPull, wire.VerbSettle} {
		own = own || overlapsAny(c.Subjects, wire.Subject(b.Namespace, verb, "*"))
	}
	if own {
		return fmt.Errorf("stream %s has subjects under %s, which are Sluice's own", c.Name, b.Namespace)
	}
	return nil
}

func overlapsAny(patterns []string, subject string) bool {
	return slices.ContainsFunc(patterns, func(p string) bool { return wire.SubjectsOverlap(p, subject) })
}
