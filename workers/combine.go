package workers

import (
	"bytes"
	"context"
	"fmt"
	"runtime"
	"sync"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// maxCombinedBody is the largest body that shares a request. Beside a larger one, a request costs little.
const maxCombinedBody = 4 * units.KiB

// A combiner puts calls of Submit that are made at the same moment into one
// request. No call waits for a timer or for another request: the first only
// lets the goroutines that are ready to run go before it.
type combiner struct {
	mu      sync.Mutex
	forming map[string]*party // by queue
}

// A party is the calls that share a request.
type party struct {
	offers   []offer
	answered chan struct{}
}

func newCombiner() *combiner { return &combiner{forming: make(map[string]*party)} }

// join adds o to the queue's party, and reports whether it is the first.
func (c *combiner) join(queueName string, o offer) (p *party, first bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if p = c.forming[queueName]; p == nil {
		p, first = &party{answered: make(chan struct{})}, true
		c.forming[queueName] = p
	}
	if p.offers = append(p.offers, o); len(p.offers) == wire.MaxBatch {
		delete(c.forming, queueName)
	}
	return p, first
}

// gather yields for as long as that makes p grow. Nobody joins p afterwards.
func (c *combiner) gather(queueName string, p *party) {
	for size, grew := 1, true; grew; {
		runtime.Gosched()
		c.mu.Lock()
		grew, size = len(p.offers) > size, len(p.offers)
		if !grew && c.forming[queueName] == p {
			delete(c.forming, queueName)
		}
		c.mu.Unlock()
	}
}

// submitCombined takes a submission that has been prepared.
func (c *Client) submitCombined(ctx context.Context, queueName string, s queue.Submission) (queue.Job, error) {
	// The request may outlast this call, so it shares no memory with the caller.
	s.Body = bytes.Clone(s.Body)
	if s.Deferrable != nil {
		s.Deferrable = new(*s.Deferrable)
	}
	admission := new(queue.Admission)
	p, first := c.combiner.join(queueName, offer{s, admission})
	if first {
		if c.combiner.gather(queueName, p); len(p.offers) == 1 {
			return c.transport.submit(ctx, queueName, &p.offers[0].submission)
		}
		go c.send(queueName, p)
	}
	select {
	case <-p.answered:
		return admission.Job, admission.Err
	case <-ctx.Done():
		return queue.Job{}, fmt.Errorf("asking %s: %w", c.transport.where(wire.VerbBatch, queueName), ctx.Err())
	}
}

// send makes p's request, which no one caller may cancel. The transport bounds its time.
func (c *Client) send(queueName string, p *party) {
	defer close(p.answered)
	_ = c.submitOffers(context.Background(), queueName, p.offers) // the error is in the admissions too
}
