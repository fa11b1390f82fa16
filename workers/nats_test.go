package workers

import (
	"context"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const testMaxPayload = 8192

// A bus is a NATS server with a client on it, and a connection to play Sluice.
type bus struct {
	t            *testing.T
	client       *Client
	conn, sluice *nats.Conn
}

func newBus(t *testing.T, namespace string) *bus {
	s, err := server.NewServer(&server.Options{Host: "127.0.0.1", Port: -1, NoSigs: true, NoLog: true, MaxPayload: testMaxPayload})
	must(t, err)
	s.Start()
	t.Cleanup(func() { s.Shutdown(); s.WaitForShutdown() })
	if !s.ReadyForConnections(10 * time.Second) {
		t.Fatal("nats-server did not start")
	}
	connect := func() *nats.Conn {
		conn, err := nats.Connect(s.ClientURL())
		must(t, err)
		t.Cleanup(conn.Close)
		return conn
	}
	b := &bus{t: t, conn: connect(), sluice: connect()}
	b.client, err = NewNATS(b.conn, namespace)
	must(t, err)
	return b
}

func (b *bus) on(subject string, handle nats.MsgHandler) {
	_, err := b.sluice.Subscribe(subject, handle)
	must(b.t, err)
	must(b.t, b.sluice.Flush())
}

func (b *bus) answer(subject string, reply func(*nats.Msg) ([]byte, error)) {
	b.on(subject, func(m *nats.Msg) {
		data, err := reply(m)
		if err = errors.Join(err, m.Respond(data)); err != nil {
			b.t.Error(err)
		}
	})
}

func TestNewNATSChecksItsArguments(t *testing.T) {
	if _, err := NewNATS(nil, ""); err == nil {
		t.Error("took a nil connection")
	}
	if _, err := NewNATS(&nats.Conn{}, "a.b"); err == nil {
		t.Error("took a namespace with a dot")
	}
}

func TestNATSSubmit(t *testing.T) {
	b := newBus(t, "edge")
	given, want := fullSubmission()
	b.answer("edge.submit.q", func(m *nats.Msg) ([]byte, error) {
		if got, err := wire.ParseHeaders(m.Header, m.Data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v", got, err)
		}
		return wire.Marshal(wire.PublishAck{Stream: "s", Job: &wire.Job{ID: "j", State: queue.Done, Duplicate: true}})
	})
	if job, err := b.client.Submit(t.Context(), "q", given); err != nil || job.ID != "j" || !job.Duplicate {
		t.Errorf("got %+v, %v", job, err)
	}
}

func TestNATSErrors(t *testing.T) {
	b := newBus(t, "")
	full := &queue.Error{Code: queue.ErrQueueFull.Code, Detail: "10 wait", RetryAfter: 3 * time.Second}
	b.answer("sluice.submit.full", func(*nats.Msg) ([]byte, error) {
		return wire.Marshal(wire.PublishAck{Error: wire.PublishErrorOf(full)})
	})
	b.answer("sluice.submit.stream", func(*nats.Msg) ([]byte, error) { return []byte(`{"stream":"S","seq":1}`), nil })
	submit := func(ctx context.Context, name string, size int) error {
		_, err := b.client.Submit(ctx, name, numbered(1, size)[0])
		return err
	}
	if got, _ := errors.AsType[*queue.Error](submit(t.Context(), "full", 0)); !reflect.DeepEqual(got, full) {
		t.Errorf("a refusal: %#v", got)
	}
	if err := submit(t.Context(), "stream", 0); err == nil || !strings.Contains(err.Error(), "not Sluice's") {
		t.Errorf("a stream's acknowledgement: %v", err)
	}
	if err := submit(t.Context(), "full", testMaxPayload); !errors.Is(err, queue.ErrBodyTooLarge) {
		t.Errorf("too large with its headers: %v", err)
	}
	if err := submit(t.Context(), "q", 0); !errors.Is(err, queue.ErrUnavailable) || !strings.Contains(err.Error(), "sluice.submit.q") {
		t.Errorf("no responders: %v", err)
	}
	p := b.client.transport.newPuller("q")
	defer p.close()
	if _, err := p.pull(t.Context(), nil); !errors.Is(err, queue.ErrUnavailable) || !strings.Contains(err.Error(), "no responders") {
		t.Errorf("no responders to a pull: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	b.on("sluice.submit.slow", func(*nats.Msg) { cancel() })
	if err := submit(ctx, "slow", 0); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
}

func TestNATSBatchAndConsume(t *testing.T) {
	b, f := newBus(t, ""), newFake(t)
	f.add(1)
	b.answer("sluice.pull.q", func(m *nats.Msg) ([]byte, error) { return f.pull(t.Context(), m.Data) })
	for _, verb := range []string{wire.VerbBatch, wire.VerbSettle} {
		b.answer("sluice."+verb+".q", func(m *nats.Msg) ([]byte, error) { return f.call(t.Context(), verb, "q", m.Data) })
	}
	submitAndConsume(t, b.client, f)

	// These would fit one request, but their answers would not fit one reply.
	got, err := b.client.SubmitBatch(t.Context(), "q", numbered(200, 0))
	must(t, err)
	expectAdmissions(t, got, 200, func(int) error { return nil })
}

// Sluice relies on this: a reply either reaches the puller, or finds no
// subscriber, which NATS reports to the reply's own reply subject.
func TestNATSReplyToAnAbandonedPullIsReturnedOrBounced(t *testing.T) {
	b := newBus(t, "")
	pulls := make(chan *nats.Msg, 1)
	b.on("sluice.pull.q", func(m *nats.Msg) { pulls <- m })
	bounces, err := b.sluice.SubscribeSync("bounce")
	must(t, err)
	p := b.client.transport.newPuller("q")
	defer p.close()

	for round := range 30 {
		ctx, abandon := context.WithCancel(t.Context())
		answered := make(chan bool, 1)
		go func() {
			data, err := p.pull(ctx, nil)
			answered <- err == nil && string(data) == "jobs"
		}()
		pull, late := <-pulls, round == 0
		if late {
			abandon()
			answered <- <-answered
		}
		must(t, b.sluice.PublishRequest(pull.Reply, "bounce", []byte("jobs")))
		if round%2 == 1 {
			must(t, b.sluice.Flush()) // the reply is now ahead of the unsubscription
		}
		abandon()
		if <-answered {
			if late {
				t.Fatal("an abandoned pull was answered")
			}
			continue
		}
		if _, err := bounces.NextMsg(5 * time.Second); !errors.Is(err, nats.ErrNoResponders) {
			t.Fatalf("round %d: the reply was neither returned nor bounced: %v", round, err)
		}
	}
}

func TestNATSConsumeEndsWithItsConnection(t *testing.T) {
	b := newBus(t, "")
	b.on("sluice.pull.q", func(*nats.Msg) { b.conn.Close() })
	ctx, cancel := context.WithTimeout(t.Context(), natsPullWait+answerWithin/2)
	defer cancel()
	if err := b.client.Consume(ctx, "q", working(0), ConsumeOptions{}); !errors.Is(err, nats.ErrConnectionClosed) {
		t.Errorf("got %v", err)
	}
}
