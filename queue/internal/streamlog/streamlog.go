// Package streamlog keeps a queue's frames in a JetStream stream.
package streamlog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/time/rate"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wire"
)

const (
	requestTimeout = 3 * time.Second
	// headerRoom is left in each message for the header that fences it.
	headerRoom = 256
)

// A Log is one queue's stream. Call [Log.Replay] before anything else, and
// not while any other call is under way.
type Log struct {
	store   *Store
	nc      *nats.Conn
	js      jetstream.JetStream
	queue   string
	name    string
	subject string
	stream  jetstream.Stream
	info    *jetstream.StreamInfo // from its leader, when it was opened
	claims  claims
	sizes   frameSizes
	limits  streamLimits
	mark    logMark
	checks  *rate.Limiter
	turn    chan struct{} // held by the one read that is waiting for the store's budget
	failed  bool          // the last replay did

	// The tasks that run beside the calls end with the log.
	tasksMu sync.Mutex
	ctx     context.Context
	cancel  context.CancelFunc
	tasks   sync.WaitGroup
}

// Log returns the log of the named queue. It sends nothing.
func (s *Store) Log(queueName string) *Log {
	l := &Log{
		store: s, nc: s.nc, js: s.js, queue: queueName, turn: make(chan struct{}, 1),
		name: wire.Stream(s.opts.Namespace, queueName), subject: wire.Subject(s.opts.Namespace, "log", queueName),
		claims: claims{nc: s.nc}, checks: rate.NewLimiter(checksPerSecond, checksPerSecond),
	}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	s.shared.add(l)
	return l
}

// New returns the log of the named queue, in a [Store] of its own.
func New(nc *nats.Conn, namespace, queueName string, replicas int) (*Log, error) {
	s, err := NewStore(nc, Options{Namespace: namespace, Replicas: replicas})
	if err != nil {
		return nil, err
	}
	return s.Log(queueName), nil
}

// FrameLimit returns the size of the largest frame that the server takes.
func (l *Log) FrameLimit() int { return int(l.nc.MaxPayload()) - headerRoom }

// Reachable is [Store.Reachable].
func (l *Log) Reachable() error { return l.store.Reachable() }

// Close lets go of what the log holds on the connection.
func (l *Log) Close() {
	l.tasksMu.Lock()
	l.cancel()
	l.tasksMu.Unlock()
	l.tasks.Wait()
	_ = l.FlushMark(context.Background()) // or the mark stays older, and is still true
	l.store.shared.remove(l)
	l.claims.stop()
}

// spawn runs task on a goroutine that Close waits for. It reports false if the log is closed.
func (l *Log) spawn(task func(context.Context)) bool {
	l.tasksMu.Lock()
	defer l.tasksMu.Unlock()
	if l.ctx.Err() != nil {
		return false
	}
	l.tasks.Go(func() { task(l.ctx) })
	return true
}

// open finds or creates the stream.
func (l *Log) open(ctx context.Context) error {
	if err := l.Reachable(); err != nil {
		return err
	}
	location, err := l.store.Locate(ctx)
	if err != nil {
		return err
	}
	plain := wire.Subject(l.store.opts.Namespace, "log", l.queue)
	l.subject = location.Subject(plain)
	stream, err := insist(ctx, l, func(ctx context.Context) (jetstream.Stream, error) { return l.js.Stream(ctx, l.name) })
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		stream, err = l.create(ctx)
	} else {
		err = streams.Explain(l.js, err)
	}
	if err != nil {
		return fmt.Errorf("opening the stream %s: %w", l.name, err)
	}
	info := stream.CachedInfo()
	if info.Config.Replicas > 1 && (info.Cluster == nil || info.Cluster.Leader == "") {
		if info, err = insist(ctx, l, l.askLeader); err != nil {
			return fmt.Errorf("opening the stream %s: %w", l.name, err)
		}
	}
	l.stream, l.info = stream, info
	if info.TimeStamp.IsZero() { // the server that holds the stream need not be the one that is reached
		return fmt.Errorf("the stream %s is on a NATS server older than 2.10, and Sluice needs %s or later", l.name, streams.LeastVersion)
	}
	// A stream keeps the subject that it was created with, in whichever domain that was.
	if subjects := info.Config.Subjects; len(subjects) == 1 && (subjects[0] == plain || isScoped(subjects[0], plain)) {
		l.subject = subjects[0]
	}
	if fault := l.faultOf(&info.Config); fault != "" {
		return fmt.Errorf("the stream %s %s, so it cannot keep a queue safely; change that setting back", l.name, fault)
	}
	if l.hasTwin() {
		if err := l.lookForTwin(ctx, l.subject); err != nil {
			return err
		}
	}
	l.limits.opened(l.subject, info)
	l.store.shared.opened(ctx, l, info.Config.Replicas)
	return l.claims.listen(wire.Subject(l.store.opts.Namespace, "claim", l.queue) + strings.TrimPrefix(l.subject, plain))
}

// isScoped reports whether subject is plain followed by a domain.
func isScoped(subject, plain string) bool {
	domain, ok := strings.CutPrefix(subject, plain+".")
	return ok && !strings.ContainsAny(domain, ".*>")
}

func (l *Log) create(ctx context.Context) (jetstream.Stream, error) {
	if !l.store.opts.Private {
		counts, err := l.store.countStreams(ctx, l.subject)
		if err != nil {
			return nil, err
		}
		if counts[0] > 0 {
			return l.findCreated(ctx)
		}
	}
	return streams.Create(ctx, l.js, l.config(), l.firstSize())
}

// findCreated accounts for a stream that takes the subject of a log which had none.
func (l *Log) findCreated(ctx context.Context) (jetstream.Stream, error) {
	name, err := l.js.StreamNameBySubject(ctx, l.subject)
	switch {
	case errors.Is(err, jetstream.ErrStreamNotFound):
		return nil, twinError(l.subject)
	case err != nil:
		return nil, err
	case name != l.name:
		return nil, fmt.Errorf("its subject %s overlaps with those of the stream %s", l.subject, name)
	}
	return l.js.Stream(ctx, l.name)
}

func (l *Log) config() jetstream.StreamConfig {
	return jetstream.StreamConfig{
		Name:        l.name,
		Description: "The log of a Sluice queue. Nothing else may write to it or remove from it.",
		Subjects:    []string{l.subject},
		Storage:     jetstream.FileStorage,
		Replicas:    l.store.opts.Replicas,
		Discard:     jetstream.DiscardNew,
		AllowDirect: true,
	}
}

func (l *Log) faultOf(c *jetstream.StreamConfig) string {
	switch {
	case !slices.Equal(c.Subjects, []string{l.subject}):
		return "does not have the one subject " + l.subject
	case c.Storage != jetstream.FileStorage:
		return "is kept in memory"
	case c.Retention != jetstream.LimitsPolicy:
		return "has a retention other than limits"
	case c.MaxAge != 0:
		return "has a max_age"
	case c.MaxMsgsPerSubject > 0, c.Discard == jetstream.DiscardOld && (c.MaxMsgs > 0 || c.MaxBytes > 0):
		return "has a limit that discards old messages"
	case c.PersistMode == jetstream.AsyncPersistMode:
		return "acknowledges messages before it has written them"
	case c.NoAck:
		return "has no_ack"
	case c.DenyPurge:
		return "denies purges"
	case len(c.Sources) > 0:
		return "takes messages from other streams"
	case c.MaxMsgSize > 0 && int64(c.MaxMsgSize) < l.nc.MaxPayload():
		return "has a max_msg_size below the server's max_payload"
	}
	return ""
}

// Purge removes the frames before floor.
func (l *Log) Purge(ctx context.Context, floor uint64) error {
	if floor <= 1 {
		return nil // to JetStream, a bound of 0 means everything
	}
	if err := streams.PurgeBefore(ctx, l.js, l.name, floor); err != nil {
		return err
	}
	freed, _ := l.sizeBefore(floor)
	l.sizes.dropBelow(floor)
	l.limits.purged(floor)
	l.store.shared.grew(l, -freed)
	return nil
}
