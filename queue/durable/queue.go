// Package durable is Sluice's paced queue, kept in a JetStream stream.
//
// A [Queue] guarantees that:
//
//   - in any time T it hands over at most burst + rate × (T + 10 ms) jobs, and
//     so does each key, also across a restart;
//   - it reports a job as accepted, or a settlement as made, only once that is stored;
//   - a job is delivered at least once, and never again once it is confirmed as ended;
//   - keys with work due take turns, in proportion to their weights;
//   - whatever it cannot take or store is refused with a *[queue.Error].
//
// One Queue at a time owns a stream. Opening a second one stops the first. To
// share queues among several processes, run the server of package shaper.
package durable

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
	"github.com/sluice/sluice/queue/internal/sched"
	"github.com/sluice/sluice/queue/internal/streamlog"
)

const (
	// retryPause is the wait before a failed request to the stream is made again.
	retryPause   = 200 * time.Millisecond
	longestPause = 5 * time.Second
)

// Options are a queue's surroundings. Every field is optional.
type Options struct {
	Namespace string // of the stream and its subject; default "sluice"
	Replicas  int    // of a stream that has to be created; default 3 on a cluster, else 1
	// Storage should be the same for all the queues of a process, and made for the
	// same connection. It takes the place of Namespace and Replicas. Default: one of the queue's own.
	Storage *Storage
	Logger  *slog.Logger
	Metrics prometheus.Registerer
	// Accepting is asked before jobs are accepted, and must be quick. While it
	// returns an error, such as a disk that is nearly full, submissions are
	// refused and the log is cleaned eagerly. Jobs still leave.
	Accepting func() error
	// Budgets is needed by a queue that has any.
	Budgets Budgets
	// Clock is for owners on several machines; default: this machine's.
	Clock Clock
	// Readers returns the newest format that all who may take the queue over can read,
	// and nothing newer is written. It must be quick. Default: [NewestFormat].
	Readers func() int
	// OnPhase hears of each phase, perhaps more than once. It must be quick, and must not call the queue.
	OnPhase func(Phase)
}

// A store holds a queue's frames. [streamlog.Log] describes the methods.
type store interface {
	Replay(ctx context.Context, visit func(record.Frame) error) (last uint64, err error)
	Append(ctx context.Context, f record.Frame) error
	Read(ctx context.Context, seq uint64) (record.Frame, error)
	Purge(ctx context.Context, floor uint64) error
	FrameLimit() int
	Reachable() error
	Close()
}

// A Queue is safe for concurrent use.
type Queue struct {
	name      string
	cfg       atomic.Pointer[queue.Config]
	budgets   Budgets
	store     store
	quotas    quotas
	witness   witness
	cache     *cache
	readers   func() int
	jam       jam
	logger    *slog.Logger
	accepting func() error
	wall      Clock
	onPhase   func(Phase)
	metrics   *metrics
	opened    time.Time
	refused   atomic.Uint64

	stop    context.CancelFunc
	stopped chan struct{}
	dirty   chan struct{} // wakes the cleaner
	urgent  chan struct{} // ends its pause too

	mu       sync.Mutex   // guards what follows, and every term
	term     *term        // nil while the queue is not being served
	down     *queue.Error // why it is not
	counters sched.Counters
}

// Open starts the named queue and returns at once. The queue waits for NATS,
// creates its stream or reads it back, and answers [queue.ErrUnavailable] until
// it is ready. cfg must not be changed afterwards.
func Open(nc *nats.Conn, name string, cfg queue.Config, opts Options) (*Queue, error) {
	namespace := cmp.Or(opts.Namespace, wire.DefaultNamespace)
	if err := errors.Join(wire.CheckName(namespace), wire.CheckName(name), checkConfig(&cfg, opts.Budgets)); err != nil {
		return nil, fmt.Errorf("queue %q: %w", name, err)
	}
	if opts.Storage == nil {
		var err error
		if opts.Storage, err = NewStorage(nc, StorageOptions{Namespace: namespace, Replicas: opts.Replicas, Logger: opts.Logger}); err != nil {
			return nil, err
		}
	}
	return start(opts.Storage.store.Log(name), name, cfg, opts)
}

// Stored returns the names of the queues that have a stream in the namespace.
func Stored(ctx context.Context, nc *nats.Conn, namespace string) ([]string, error) {
	return streamlog.Stored(ctx, nc, cmp.Or(namespace, wire.DefaultNamespace))
}

func start(store store, name string, cfg queue.Config, opts Options) (*Queue, error) {
	q := &Queue{
		name: name, budgets: opts.Budgets, store: store, wall: opts.Clock, onPhase: opts.OnPhase, accepting: opts.Accepting,
		logger:  cmp.Or(opts.Logger, slog.Default()).With("queue", name),
		opened:  time.Now(),
		stopped: make(chan struct{}),
		dirty:   make(chan struct{}, 1),
		urgent:  make(chan struct{}, 1),
		quotas:  noQuotas{},
		witness: noWitness{},
		readers: opts.Readers,
		down:    queue.ErrUnavailable.Withf("the queue is starting"),
	}
	if q.wall == nil {
		q.wall = localClock(time.Now)
	}
	q.cfg.Store(&cfg)
	if limited, ok := store.(quotas); ok {
		q.quotas = limited
	}
	if witness, ok := store.(witness); ok {
		q.witness = witness
	}
	if opts.Storage != nil {
		q.cache = opts.Storage.cache
	} else {
		q.cache = newCache(defaultCacheBytes)
	}
	if q.readers == nil {
		q.readers = func() int { return NewestFormat }
	}
	q.quotas.SetLargest(busyBound(cfg.MaxBytes))
	q.quotas.OnShort(func() { wake.Nudge(q.dirty) })
	if q.accepting == nil {
		q.accepting = func() error { return nil }
	}
	var err error
	if q.metrics, err = newMetrics(q, opts.Metrics); err != nil {
		store.Close()
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	q.stop = stop
	go q.run(ctx)
	return q, nil
}

// run serves the queue for one term after another, until it is closed or meets
// a fault that trying again cannot mend.
func (q *Queue) run(ctx context.Context) {
	defer close(q.stopped)
	defer q.store.Close()
	for reported := ""; ; {
		began := time.Now()
		t, err := q.recoverUnjammed(ctx)
		// A long log that cannot be read to its end is not read over and over without a rest.
		pause := retryPause
		if errors.Is(err, streamlog.ErrUnread) {
			pause = min(max(pause, time.Since(began)), longestPause)
		}
		if err == nil {
			reported, err = "", t.serve(ctx)
		}
		_, unreadable := errors.AsType[*record.UnreadableError](err)
		if t == nil && err.Error() != reported {
			// A purge that lands while the log is being read looks like a lost
			// frame. Real damage is found in the same place a second time.
			unreadable = false
		}
		switch {
		case ctx.Err() != nil:
			q.setDown(Stopped, "the queue is closed")
			return
		case errors.Is(err, streamlog.ErrFenced):
			q.logger.Warn("the queue has stopped here", "cause", err)
			q.setDown(Deposed, "the queue has stopped: "+err.Error())
			return
		case unreadable, errors.Is(err, streams.ErrDamaged):
			cure := "run sluice repair " + q.name
			if _, newer := errors.AsType[record.VersionError](err); newer {
				cure = "run the release that wrote it"
			}
			q.logger.Error("the queue has stopped, and its stream is left as it is", "cause", err, "cure", cure)
			q.setDown(Stopped, fmt.Sprintf("the queue has stopped: %v; %s", err, cure))
			return
		case err.Error() != reported:
			reported = err.Error()
			q.logger.Warn("the queue is not available, and will keep trying", "cause", err)
		}
		q.setDown(Reading, err.Error())
		wake.Sleep(ctx, pause)
	}
}

func (q *Queue) setDown(phase Phase, why string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.term, q.down = nil, queue.ErrUnavailable.Withf("%s", why)
	q.enter(phase)
}

// Close stores what is under way, if the stream takes it within a few seconds,
// and stops the queue. Leases stay good for whoever opens it next.
func (q *Queue) Close() {
	q.stop()
	<-q.stopped
	q.metrics.unregister()
}

// Ready returns nil if the queue can accept a job, room permitting, and
// otherwise a [queue.ErrUnavailable] that says why not.
func (q *Queue) Ready() error {
	if _, err := q.withTerm(func(*term) error { return nil }); err != nil {
		return err
	}
	if err := q.store.Reachable(); err != nil {
		return queue.ErrUnavailable.Withf("%v", err)
	}
	return q.refusing()
}

func (q *Queue) refusing() error {
	if err := q.accepting(); err != nil {
		wake.Nudge(q.dirty)
		return queue.ErrUnavailable.Withf("%v", err)
	}
	return nil
}

// do runs a command on the scheduler, and returns once all that it wrote or
// could have seen is stored.
func (q *Queue) do(ctx context.Context, command func(*term) error) error {
	var stored point
	_, err := q.withTerm(func(t *term) error {
		t.advance()
		err := command(t)
		stored = t.commitPoint()
		t.step()
		return err
	})
	return cmp.Or(stored.wait(ctx), err)
}
