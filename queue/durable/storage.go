package durable

import (
	"cmp"
	"context"
	"log/slog"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

// ErrSharedSubject means that a stream in another JetStream domain, across a
// leaf link, would store the frames of a queue of the same name.
var ErrSharedSubject = streamlog.ErrTwin

// Marks keep, outside each queue's stream, how far it had got, so that a stream
// which has lost its end stops its queue.
type Marks = streamlog.Marks

// StorageOptions describe a [Storage]. Every field is optional.
type StorageOptions struct {
	Namespace string // of the streams and their subjects; default "sluice"
	Replicas  int    // of a stream that has to be created; default 3 on a cluster, else 1
	Domain    string // the JetStream domain; default: that of the first server reached
	// Private says that the server belongs to this process and has no quotas and
	// no leaf links, so that neither is looked for.
	Private bool
	// Nodes returns how many processes write to the namespace, and so share its
	// quotas. It must be quick. Default: 1.
	Nodes func() int
	// CacheBytes bounds the stored frames that the queues together keep in memory. Default: 128 MiB.
	CacheBytes int64
	// Marks goes with Private. Otherwise the marks are kept in a stream.
	Marks  Marks
	Logger *slog.Logger
}

// A Storage is JetStream as the queues of one process share it. Queues that are
// opened on the same Storage share one cache, take turns to read their streams, and stop
// accepting jobs together before a quota is reached. It is safe for concurrent
// use, and needs no closing.
type Storage struct {
	store *streamlog.Store
	cache *cache
}

// NewStorage sends nothing, so nc need not be connected yet.
func NewStorage(nc *nats.Conn, opts StorageOptions) (*Storage, error) {
	opts.Namespace = cmp.Or(opts.Namespace, wire.DefaultNamespace)
	if err := wire.CheckName(opts.Namespace); err != nil {
		return nil, err
	}
	store, err := streamlog.NewStore(nc, streamlog.Options{
		Namespace: opts.Namespace, Domain: opts.Domain, Replicas: opts.Replicas, Private: opts.Private, Nodes: opts.Nodes,
		Marks: opts.Marks, Logger: opts.Logger,
	})
	if err != nil {
		return nil, err
	}
	return &Storage{store: store, cache: newCache(cmp.Or(opts.CacheBytes, defaultCacheBytes))}, nil
}

// Stored returns the names of the queues that have a stream.
func (s *Storage) Stored(ctx context.Context) ([]string, error) { return s.store.Stored(ctx) }

// Locate returns the JetStream domain that holds the streams, which is empty if
// JetStream has none, and whether the namespace's internal subjects carry its
// name. They do unless its streams were made by a release that knew nothing of domains.
func (s *Storage) Locate(ctx context.Context) (domain string, scoped bool, err error) {
	location, err := s.store.Locate(ctx)
	return location.Domain, location.Scoped, err
}

// CheckServer returns an error if nc is connected to a server that is too old,
// or that is in another JetStream domain than the first one was. It sends nothing.
func (s *Storage) CheckServer(nc *nats.Conn) error { return s.store.CheckServer(nc) }

// CheckApart returns an [ErrSharedSubject] if that is so for any of the named
// queues, and they store nothing for as long as it lasts. Any other error means
// that it could not find out. It takes about a quarter of a second.
func (s *Storage) CheckApart(ctx context.Context, names []string) error {
	return s.store.CheckApart(ctx, names)
}
