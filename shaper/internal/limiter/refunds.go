package limiter

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/limitstore"
)

// refundDelay is how long a refund waits for others to share its round trip.
const refundDelay = time.Millisecond

// RefundAll is [Limiter.Refund] for each call in order, in one round trip if the store can.
func (l *Limiter) RefundAll(ctx context.Context, calls [][]Check) {
	var batch []limitstore.Call
	var batched [][]Check
	for _, checks := range calls {
		if !slices.ContainsFunc(checks, l.spentInBatcher) {
			l.Refund(ctx, checks)
			continue
		}
		_, spent := takeSpent(checks)
		batch, batched = append(batch, limitstore.Call{Checks: spent}), append(batched, checks)
	}
	if batch == nil {
		return
	}
	err := l.batcher.RefundAll(context.WithoutCancel(ctx), batch)
	if err != nil {
		for _, checks := range batched {
			l.storeFailed(checks, err)
		}
	}
}

// spentInBatcher reports whether the check spent something directly in a store that takes batches.
func (l *Limiter) spentInBatcher(c Check) bool {
	store := c.store
	if s, ok := store.(*sharing); ok {
		store = s.Store
	}
	return l.batcher != nil && c.Result.Spent > 0 && store == l.store
}

// A RefundQueue gathers refunds, and sends them in order and together. It is safe for concurrent use.
type RefundQueue struct {
	limiter *Limiter
	sending sync.Mutex // held for a whole flush, so that the next one comes after it

	mu      sync.Mutex
	waiting [][]Check
}

type refundQueues struct {
	mu     sync.Mutex
	byName map[string]*RefundQueue
}

// RefundQueue returns the one of that name, which lasts as long as the limiter.
func (l *Limiter) RefundQueue(name string) *RefundQueue {
	qs := &l.refunds
	qs.mu.Lock()
	defer qs.mu.Unlock()
	if qs.byName == nil {
		qs.byName = map[string]*RefundQueue{}
	}
	if qs.byName[name] == nil {
		qs.byName[name] = &RefundQueue{limiter: l}
	}
	return qs.byName[name]
}

// Add returns at once. The refund is sent within refundDelay, or by an earlier Flush.
func (q *RefundQueue) Add(checks []Check) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.waiting == nil {
		time.AfterFunc(refundDelay, q.Flush)
	}
	q.waiting = append(q.waiting, checks)
}

// Flush returns once the store has had all the refunds that were added before.
func (q *RefundQueue) Flush() {
	q.sending.Lock()
	defer q.sending.Unlock()
	q.mu.Lock()
	calls := q.waiting
	q.waiting = nil
	q.mu.Unlock()
	q.limiter.RefundAll(context.Background(), calls)
}

func (qs *refundQueues) flushAll() {
	qs.mu.Lock()
	all := slices.Collect(maps.Values(qs.byName))
	qs.mu.Unlock()
	var flushes sync.WaitGroup
	for _, q := range all {
		flushes.Go(q.Flush)
	}
	flushes.Wait()
}
