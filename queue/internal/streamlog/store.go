package streamlog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/time/rate"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wire"
)

// Options describe a [Store]. Only Namespace is required.
type Options struct {
	Namespace string
	// Domain is the JetStream domain. Default: that of the first server that is reached.
	Domain string
	// Replicas applies to a stream that has to be created. Default: 3 on a cluster, else 1.
	Replicas int
	// Private says that the server has no quotas and no leaf links, so neither is
	// looked for, and that its memory is this process's.
	Private bool
	// Nodes returns how many processes write to the namespace. It must be quick. Default: 1.
	Nodes func() int
	// Marks keeps the marks of a private server's logs. Those of any other are kept in a stream.
	Marks  Marks
	Logger *slog.Logger
}

// A Store is what the logs of one process share: the way to JetStream, the
// bounds on reading from it, and what is known of its quotas. It is safe for
// concurrent use, and runs nothing once its logs are closed.
type Store struct {
	opts Options
	nc   *nats.Conn
	js   jetstream.JetStream

	reads   *readBudget
	replays replayLanes
	opening openPace
	marks   markStream
	checks  *rate.Limiter
	shared  sharedQuotas
	twins   sync.Map // holds the name of each queue whose subject a second stream takes

	firstDomain atomic.Pointer[string] // of the first server with JetStream that was reached
	goodServer  atomic.Pointer[string] // the id of the server whose version last passed its check
	location    atomic.Pointer[Location]
	locating    chan struct{} // held by the one caller that is asking
}

// NewStore sends nothing, so nc need not be connected yet.
func NewStore(nc *nats.Conn, opts Options) (*Store, error) {
	js, err := streams.Connect(nc, opts.Domain, jetstream.WithDefaultTimeout(requestTimeout))
	if err != nil {
		return nil, err
	}
	opts.Logger = cmp.Or(opts.Logger, slog.Default())
	if opts.Nodes == nil {
		opts.Nodes = func() int { return 1 }
	}
	s := &Store{opts: opts, nc: nc, js: js, reads: newReadBudget(nc), replays: newReplayLanes(), locating: make(chan struct{}, 1)}
	s.marks.turn, s.checks = make(chan struct{}, 1), rate.NewLimiter(5*checksPerSecond, 5*checksPerSecond)
	s.shared.init(s)
	return s, nil
}

// JetStream returns the JetStream of the store's domain.
func (s *Store) JetStream() jetstream.JetStream { return s.js }

// Reachable returns an error while there is no connection to a usable server. It sends nothing.
func (s *Store) Reachable() error {
	if !s.nc.IsConnected() {
		return errors.New("NATS cannot be reached")
	}
	return s.CheckServer(s.nc)
}

// CheckServer returns an error if nc is connected to a server that is too old,
// or that would lead to other streams than the first one did. It sends nothing.
func (s *Store) CheckServer(nc *nats.Conn) error {
	id := nc.ConnectedServerId()
	if id == "" || s.opts.Private {
		return nil
	}
	if good := s.goodServer.Load(); good == nil || *good != id {
		if err := streams.CheckVersion(nc); err != nil {
			return err
		}
		if nc.ConnectedServerId() == id { // or else the version was not that server's
			s.goodServer.Store(new(id))
		}
	}
	domain := nc.ConnectedDomain()
	// Asked last, since every answer is empty once the connection is lost.
	if enabled, _ := nc.ConnectedServerJetStream(); !enabled || s.opts.Domain != "" {
		return nil
	}
	if s.firstDomain.Load() == nil {
		s.firstDomain.CompareAndSwap(nil, new(domain))
	}
	if first := *s.firstDomain.Load(); first != domain {
		return fmt.Errorf("the NATS server is in the JetStream domain %q, and the one reached before was in %q; set SLUICE_NATS_DOMAIN to the one with the queues",
			domain, first)
	}
	return nil
}

// A Location says where a namespace's streams are.
type Location struct {
	Domain string // empty if JetStream has none
	// Scoped says that the namespace's own subjects carry the domain, which keeps
	// it apart from a namespace of the same name across a leaf link. It is false
	// without a domain, and for streams made by a release that knew nothing of domains.
	Scoped bool
}

// Subject returns subject as the namespace uses it here.
func (l Location) Subject(subject string) string {
	if l.Scoped {
		return subject + "." + l.Domain
	}
	return subject
}

// Locate finds the namespace's location. The first answer stands for as long as the store does.
func (s *Store) Locate(ctx context.Context) (Location, error) {
	if known := s.location.Load(); known != nil {
		return *known, nil
	}
	select {
	case s.locating <- struct{}{}:
		defer func() { <-s.locating }()
	case <-ctx.Done():
		return Location{}, ctx.Err()
	}
	if known := s.location.Load(); known != nil {
		return *known, nil
	}
	found, err := s.locate(ctx)
	if err != nil {
		return Location{}, streams.Explain(s.js, err)
	}
	s.reads.measureDistance()
	s.location.Store(&found)
	return found, nil
}

func (s *Store) locate(ctx context.Context) (Location, error) {
	found := Location{Domain: cmp.Or(s.opts.Domain, s.nc.ConnectedDomain())}
	if err := s.Reachable(); err != nil {
		return found, err
	}
	if first := s.firstDomain.Load(); first != nil {
		found.Domain = *first
	} else if s.opts.Domain == "" && !s.opts.Private { // the server has no JetStream of its own
		account, err := s.js.AccountInfo(ctx)
		if err != nil {
			return found, err
		}
		found.Domain = account.Domain
	}
	if found.Domain == "" {
		return found, nil
	}
	scoped, err := s.queuesOn(ctx, "*.*")
	if err != nil {
		return found, err
	}
	plain, err := s.queuesOn(ctx, "*")
	found.Scoped = len(scoped) > 0 || len(plain) == 0
	return found, err
}

// Stored returns the names of the queues that have a stream in the namespace.
func (s *Store) Stored(ctx context.Context) ([]string, error) { return s.queuesOn(ctx, ">") }

// queuesOn returns the queues whose log has a subject that ends as the pattern says.
func (s *Store) queuesOn(ctx context.Context, pattern string) ([]string, error) {
	var names []string
	list := s.js.StreamNames(ctx, jetstream.WithStreamListSubject(wire.Subject(s.opts.Namespace, "log", pattern)))
	for stream := range list.Name() {
		name, ok := strings.CutPrefix(stream, wire.Stream(s.opts.Namespace, ""))
		if ok && wire.CheckName(name) == nil {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names, list.Err()
}

// Stored is [Store.Stored] for the domain of the server that nc reaches.
func Stored(ctx context.Context, nc *nats.Conn, namespace string) ([]string, error) {
	s, err := NewStore(nc, Options{Namespace: namespace})
	if err != nil {
		return nil, err
	}
	return s.Stored(ctx)
}
