// Package service is what Sluice does for a request, whichever way it came.
package service

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/cluster"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

var errStopping = queue.ErrUnavailable.Withf("this Sluice is shutting down")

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
}

// A Service is safe for concurrent use.
type Service struct {
	// Buffers bounds the memory of the requests under way.
	Buffers Buffers
	// Limits answers checks, and guards the doors of queues. Set it before the first request.
	Limits *limiter.Limiter
	// Node knows the other nodes. Likewise.
	Node *cluster.Node

	queues   atomic.Pointer[map[string]*Queue]
	draining context.Context
	drain    context.CancelFunc
}

// New returns a service with no queues.
func New() *Service {
	s := new(Service)
	s.SetQueues(nil)
	s.draining, s.drain = context.WithCancel(context.Background())
	return s
}

// SetQueues replaces all the queues at once. They stay the caller's to close, and
// requests under way keep theirs.
func (s *Service) SetQueues(queues []*Queue) {
	byName := make(map[string]*Queue, len(queues))
	for _, q := range queues {
		byName[q.Name] = q
	}
	s.queues.Store(&byName)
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
