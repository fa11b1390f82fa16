// Package streamlog keeps a queue's frames in a JetStream stream.
package streamlog

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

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
	nc       *nats.Conn
	js       jetstream.JetStream
	name     string
	subject  string
	replicas int
	stream   jetstream.Stream
	claims   claims
}

// New returns the log of the named queue. replicas applies if the stream has to
// be created; 0 means 3 on a cluster and 1 otherwise.
func New(nc *nats.Conn, namespace, queueName string, replicas int) (*Log, error) {
	js, err := jetstream.New(nc, jetstream.WithDefaultTimeout(requestTimeout))
	if err != nil {
		return nil, err
	}
	return &Log{
		nc: nc, js: js, replicas: replicas,
		name: wire.Stream(namespace, queueName), subject: wire.Subject(namespace, "log", queueName),
		claims: claims{nc: nc, subject: wire.Subject(namespace, "claim", queueName)},
	}, nil
}

// Stored returns the names of the queues that have a stream in the namespace.
func Stored(ctx context.Context, nc *nats.Conn, namespace string) ([]string, error) {
	js, err := jetstream.New(nc)
	if err != nil {
		return nil, err
	}
	var names []string
	streams := js.StreamNames(ctx, jetstream.WithStreamListSubject(wire.Subject(namespace, "log", "*")))
	for stream := range streams.Name() {
		if name, ok := strings.CutPrefix(stream, wire.Stream(namespace, "")); ok {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names, streams.Err()
}

// FrameLimit returns the size of the largest frame that the server takes.
func (l *Log) FrameLimit() int { return int(l.nc.MaxPayload()) - headerRoom }

// Reachable returns an error while there is no connection to NATS. It sends nothing.
func (l *Log) Reachable() error {
	if !l.nc.IsConnected() {
		return errors.New("NATS cannot be reached")
	}
	return nil
}

// Close lets go of what the log holds on the connection.
func (l *Log) Close() { l.claims.stop() }

// open finds or creates the stream. It never alters one that exists.
func (l *Log) open(ctx context.Context) (err error) {
	if err := l.Reachable(); err != nil {
		return err
	}
	if err := l.claims.listen(); err != nil {
		return err
	}
	l.stream, err = insist(ctx, l, func(ctx context.Context) (jetstream.Stream, error) { return l.js.Stream(ctx, l.name) })
	if errors.Is(err, jetstream.ErrStreamNotFound) {
		l.stream, err = l.js.CreateStream(ctx, l.config())
	}
	if errors.Is(err, nats.ErrNoResponders) {
		return errors.New("JetStream does not answer; check that the NATS server has it enabled")
	}
	if err != nil {
		return fmt.Errorf("opening the stream %s: %w", l.name, err)
	}
	if fault := l.faultOf(&l.stream.CachedInfo().Config); fault != "" {
		return fmt.Errorf("the stream %s %s, so it cannot keep a queue safely; change that setting back", l.name, fault)
	}
	return nil
}

func (l *Log) config() jetstream.StreamConfig {
	replicas := l.replicas
	if replicas == 0 {
		if replicas = 1; l.nc.ConnectedClusterName() != "" {
			replicas = 3
		}
	}
	return jetstream.StreamConfig{
		Name:        l.name,
		Description: "The log of a Sluice queue. Nothing else may write to it or remove from it.",
		Subjects:    []string{l.subject},
		Storage:     jetstream.FileStorage,
		Replicas:    replicas,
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
	return l.stream.Purge(ctx, jetstream.WithPurgeSequence(floor))
}
