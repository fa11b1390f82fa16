package cluster

import (
	"context"
	"errors"

	"github.com/fxamacker/cbor/v2"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/cluster/peer"
)

// A handler is a method as another node calls it.
type handler func(ctx context.Context, q *Queue, in []byte) (answer []byte, undo func())

// handlers holds every method, by name.
var handlers = make(map[string]handler)

// define makes a method one that other nodes can call.
func define[In, Out any](m method[In, Out]) *method[In, Out] {
	handlers[m.name] = m.handle
	return &m
}

func (m *method[In, Out]) handle(ctx context.Context, q *Queue, data []byte) (answer []byte, undo func()) {
	in, err := decodeWhole[In](data)
	if err != nil {
		return refuse(queue.ErrUnavailable.Withf("the queue's owner, %s, may be an older release: %v", q.node.opts.Name, err)), nil
	}
	out, err := m.runHere(ctx, q, q.route.Load(), in)
	if missed, ok := errors.AsType[miss](err); ok {
		return redirect(missed), nil
	}
	if m.undo != nil {
		undo = m.undo(q, out)
	}
	return encode(response[Out]{Out: out, Error: refusalOf(err)}), undo
}

func refuse(refusal *queue.Error) []byte { return encode(response[*nothing]{Error: refusal}) }

func redirect(m miss) []byte { return encode(response[*nothing]{Error: m.refusal, Missed: true}) }

// A server answers the calls of other nodes. It never passes one on.
type server struct{ node *Node }

func (s server) Handle(ctx context.Context, data []byte) (answer []byte, undo func()) {
	n := s.node
	var call request[cbor.RawMessage]
	if err := decoding.Unmarshal(data, &call); err != nil {
		return refuse(queue.ErrUnavailable.Withf("the queue's owner, %s, cannot read the request: %v", n.opts.Name, err)), nil
	}
	handle := handlers[call.Method]
	if handle == nil {
		return refuse(queue.ErrUnavailable.Withf("the queue's owner, %s, is an older release without %.40q", n.opts.Name, call.Method)), nil
	}
	n.mu.Lock()
	q := n.queues[call.Queue]
	n.mu.Unlock()
	if q == nil {
		return redirect(errMoving), nil
	}
	return handle(ctx, q, call.In)
}

func (s server) Busy() []byte {
	return refuse(queue.ErrUnavailable.Withf("the queue's owner, %s, has no room for more requests from other nodes: they may take %s",
		s.node.opts.Name, units.FormatSize(peer.MaxServing)))
}
