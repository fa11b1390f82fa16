// Package service is what Sluice does for a request, whichever way it came.
package service

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/buffers"
	"github.com/sluice/sluice/shaper/internal/cluster"
	"github.com/sluice/sluice/shaper/internal/flood"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

var (
	errStarting = queue.ErrUnavailable.Withf("this Sluice is starting")
	errStopping = queue.ErrUnavailable.Withf("this Sluice is shutting down")
)

// A Queue is a queue, wherever its owner is, with its configuration. It is
// replaced, never changed, so look it up for each request.
type Queue struct {
	*cluster.Queue
	Name   string
	Config queue.Config
	Limits []string // checked at its door
	// Delivered says that Sluice sends the jobs out itself, so pulls are refused.
	Delivered bool
	// Deferring means that it is the queue of a route, and closed to producers and consumers.
	Deferring bool
	// Shares is set by [Service.SetQueues].
	Shares *QueueShares
}

// A Service is safe for concurrent use.
type Service struct {
	// Buffers bounds the memory of the requests under way.
	Buffers buffers.Pool
	Shares  Shares
	// Limits answers checks, and guards the doors of queues. Set it before the first request.
	Limits *limiter.Limiter
	// Node knows the other nodes. Likewise.
	Node *cluster.Node
	// Floods follows the refusals over NATS. Replace it before the first request, to share it with the embedded server.
	Floods *flood.Meter

	queues   atomic.Pointer[map[string]*Queue]
	started  atomic.Bool
	draining context.Context
	drain    context.CancelFunc
}

// New returns a service with no queues.
func New() *Service {
	s := &Service{Floods: flood.NewMeter(wire.DefaultNamespace)}
	s.Shares = newShares(&s.Buffers)
	s.queues.Store(new(map[string]*Queue))
	s.draining, s.drain = context.WithCancel(context.Background())
	return s
}

// SetQueues replaces all the queues at once. They stay the caller's to close, and
// requests under way keep theirs.
func (s *Service) SetQueues(queues []*Queue) {
	before, byName := *s.queues.Load(), make(map[string]*Queue, len(queues))
	for _, q := range queues {
		if old := before[q.Name]; old != nil {
			q.Shares = old.Shares
		} else {
			q.Shares = newQueueShares(&s.Buffers, q.Name)
		}
		byName[q.Name] = q
	}
	s.queues.Store(&byName)
}

// MarkStarted makes the node ready, unless it is draining.
func (s *Service) MarkStarted() { s.started.Store(true) }

// NodeReady returns nil if the node should get traffic, whatever its queues are
// doing, and a [queue.ErrUnavailable] while it starts or drains.
func (s *Service) NodeReady() error {
	switch {
	case s.draining.Err() != nil:
		return errStopping
	case !s.started.Load():
		return errStarting
	}
	return nil
}

// Drain makes the node unready, and has the requests that are only waiting answered now.
func (s *Service) Drain() { s.drain() }

// untilDrained returns a context that also ends with [Service.Drain].
func (s *Service) untilDrained(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	stop := context.AfterFunc(s.draining, cancel)
	return ctx, func() {
		stop()
		cancel()
	}
}

// Queue returns the named queue, or a [queue.ErrUnknownQueue].
func (s *Service) Queue(name string) (*Queue, error) {
	if q := (*s.queues.Load())[name]; q != nil {
		return q, nil
	}
	return nil, queue.ErrUnknownQueue.Withf("the configuration has no queue named %.70q", name)
}

// Queues returns every queue, by name.
func (s *Service) Queues() []*Queue {
	return slices.SortedFunc(maps.Values(*s.queues.Load()), func(a, b *Queue) int { return strings.Compare(a.Name, b.Name) })
}

// QueueCount returns the number of queues.
func (s *Service) QueueCount() int { return len(*s.queues.Load()) }

// Ready returns nil if every queue can accept a job, room permitting, and
// otherwise a [queue.ErrUnavailable] that names the first few that cannot.
func (s *Service) Ready() error {
	if s.draining.Err() != nil {
		return errStopping
	}
	var reasons []string
	for _, q := range s.Queues() {
		if refusal, ok := errors.AsType[*queue.Error](q.Ready()); ok && len(reasons) < 5 {
			reasons = append(reasons, "queue "+q.Name+": "+refusal.Detail)
		}
	}
	if reasons != nil {
		return queue.ErrUnavailable.Withf("%s", strings.Join(reasons, "; "))
	}
	return nil
}
