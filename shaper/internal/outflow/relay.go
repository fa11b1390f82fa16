package outflow

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
)

const (
	// A relay that holds back asks the consumer again after a time that doubles between these.
	firstLook, lastLook = time.Millisecond, 250 * time.Millisecond
	// lookEvery is how often a relay with room asks, to notice a consumer that was deleted.
	lookEvery = 5 * time.Second
	// countLag is how long a consumer may take to count a message that its stream has stored.
	countLag = time.Second
)

// relaySize is for a relay's stream in an account that requires max_bytes. It
// holds only what waits for the consumer, and the relay holds back while it is full.
var relaySize = streams.Size{Want: 64 * units.MiB, Shares: 4}

// A Relay publishes each job to a JetStream subject, with the job's id as the
// message's. It creates the stream and the consumer if they are absent, and
// alters neither.
//
// A replicated stream of nats-server 2.10 or 2.11 remembers the id of a message
// that it has refused, as one that is about to be stored, for its whole duplicate
// window. A job whose id is stuck in that way is published under the id followed by ".2", ".3" and so on.
type Relay struct {
	Broker
	Subject, Stream, Consumer string
	// MaxPending is how many messages may be waiting for the consumer before the relay holds back.
	MaxPending int
}

// Run implements [Runner].
func (r *Relay) Run(ctx context.Context, q Queue) {
	c, finish := newCourier(ctx, q)
	defer finish()
	refusals := refusals{jobs: make(map[string]time.Time)}
	r.keepAttached(ctx, q, "relay", func(js jetstream.JetStream, attached func()) error {
		domain, _, err := r.Storage.Locate(ctx)
		if err != nil {
			return err
		}
		stream, err := r.findStream(ctx, js)
		if err != nil {
			return err
		}
		consumer, err := r.findConsumer(ctx, stream)
		if err != nil {
			return err
		}
		run := &relaying{Relay: r, courier: c, js: js, domain: domain, stream: stream, consumer: consumer, refusals: &refusals}
		defer run.publishing.Wait()
		return run.relay(ctx, attached)
	})
}

func (r *Relay) findStream(ctx context.Context, js jetstream.JetStream) (jetstream.Stream, error) {
	stream, err := js.Stream(ctx, r.Stream)
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		// A work queue keeps a message until it is acknowledged, and no longer.
		config := jetstream.StreamConfig{Name: r.Stream, Subjects: []string{r.Subject}, Retention: jetstream.WorkQueuePolicy, Replicas: r.Replicas}
		stream, err = streams.Create(ctx, js, config, relaySize)
	}
	if err != nil {
		return nil, fmt.Errorf("stream %s: %w", r.Stream, err)
	}
	config := &stream.CachedInfo().Config
	if !overlapsAny(config.Subjects, r.Subject) {
		return nil, fmt.Errorf("stream %s does not take the subject %s", r.Stream, r.Subject)
	}
	return stream, r.checkForeign(config)
}

func (r *Relay) findConsumer(ctx context.Context, stream jetstream.Stream) (watched, error) {
	consumer, err := stream.Consumer(ctx, r.Consumer)
	if errors.Is(err, jetstream.ErrConsumerNotFound) {
		consumer, err = stream.CreateConsumer(ctx, jetstream.ConsumerConfig{Durable: r.Consumer, FilterSubject: r.Subject})
	}
	if errors.Is(err, jetstream.ErrNotPullConsumer) {
		return r.watch(stream.PushConsumer(ctx, r.Consumer))
	}
	return r.watch(consumer, err)
}

// A watched consumer is a pull or a push consumer.
type watched interface {
	Info(context.Context) (*jetstream.ConsumerInfo, error)
	CachedInfo() *jetstream.ConsumerInfo
}

func (r *Relay) watch(consumer watched, err error) (watched, error) {
	if err != nil {
		return nil, fmt.Errorf("consumer %s: %w", r.Consumer, err)
	}
	config := &consumer.CachedInfo().Config
	filters := config.FilterSubjects
	if config.FilterSubject != "" {
		filters = []string{config.FilterSubject}
	}
	if len(filters) > 0 && !overlapsAny(filters, r.Subject) {
		return nil, fmt.Errorf("consumer %s does not read the subject %s", r.Consumer, r.Subject)
	}
	return consumer, nil
}

// relaying is a relay that has found its stream and consumer.
type relaying struct {
	*Relay
	courier  *courier
	js       jetstream.JetStream
	domain   string
	stream   jetstream.Stream
	consumer watched
	refusals *refusals
	hadRoom  time.Time // when the stream last had room; zero if it has had none yet

	publishing sync.WaitGroup
	mu         sync.Mutex
	recent     []stored // since about countLag ago
	failure    error    // of a publish
}

type stored struct {
	seq uint64
	at  time.Time
}

// relay returns why it cannot go on. It calls attached once it has found that it can.
func (r *relaying) relay(ctx context.Context, attached func()) error {
	attached = sync.OnceFunc(attached)
	for pause := firstLook; ; {
		room, err := r.room(ctx)
		if err != nil {
			return err
		}
		attached()
		if room <= 0 {
			wake.Sleep(ctx, pause)
			pause = min(2*pause, lastLook)
			continue
		}
		pause = firstLook
		for until := time.Now().Add(lookEvery); room > 0 && ctx.Err() == nil && time.Now().Before(until); {
			for _, job := range r.courier.pull(ctx, room, lookEvery) {
				room--
				r.publish(&job)
			}
		}
	}
}

// room returns how many more messages may be published.
func (r *relaying) room(ctx context.Context) (int, error) {
	r.publishing.Wait()
	if r.failure != nil {
		return 0, r.failure
	}
	info, err := r.consumer.Info(ctx)
	if err != nil {
		return 0, fmt.Errorf("consumer %s: %w", r.Consumer, err)
	}
	r.recent = slices.DeleteFunc(r.recent, func(m stored) bool { return m.seq <= info.Delivered.Stream || time.Since(m.at) > countLag })
	room := r.MaxPending - max(int(min(info.NumPending, uint64(r.MaxPending))), len(r.recent))
	if room <= 0 {
		r.hadRoom = time.Now()
		return room, nil
	}
	return r.streamRoom(ctx, room)
}

// streamRoom lowers room to about what a replicated stream with a limit would take, so that few ids get stuck.
func (r *relaying) streamRoom(ctx context.Context, room int) (int, error) {
	config := &r.stream.CachedInfo().Config
	if config.Replicas <= 1 || config.Discard != jetstream.DiscardNew || config.MaxMsgs <= 0 && config.MaxBytes <= 0 {
		return room, nil
	}
	info, err := r.stream.Info(ctx)
	if err != nil {
		return 0, fmt.Errorf("stream %s: %w", r.Stream, err)
	}
	msgs, bytes, limit := int64(info.State.Msgs), int64(info.State.Bytes), ""
	if most := info.Config.MaxBytes; most > 0 && msgs > 0 && (most-bytes)/(bytes/msgs) < int64(room) {
		room, limit = int((most-bytes)/(bytes/msgs)), "maximum bytes exceeded"
	}
	if most := info.Config.MaxMsgs; most > 0 && most-msgs < int64(room) {
		room, limit = int(most-msgs), "maximum messages exceeded"
	}
	if room > 0 {
		r.hadRoom = time.Now()
	} else if time.Since(r.hadRoom) > lookEvery {
		return 0, fmt.Errorf("stream %s is full: %s", r.Stream, limit)
	}
	return room, nil
}
