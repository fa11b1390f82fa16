// Package buffers keeps the memory of a node's requests under one bound.
//
// A request holds a [Reservation] in a [Share], which is one kind of work, such
// as the submissions to one queue. A share may grow only while it leaves as much
// free as it holds. So one that is flooded gets half of the bound, two get a
// third each, and a share that holds little finds room beside them.
package buffers

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

const (
	// Limit bounds the bytes of all the requests that a node is working on.
	Limit = 256 * units.MiB
	// maxWeight is the most that one request counts as in its share. The largest batch needs
	// more than half of the limit. Otherwise it could not be taken, nor anything beside it.
	maxWeight = 32 * units.MiB

	awaitAtMost, awaitStep = time.Second, 5 * time.Millisecond
)

// A Pool counts the bytes of a node's requests. The zero value is empty.
type Pool struct {
	used atomic.Int64
}

// Used returns the bytes that are reserved.
func (p *Pool) Used() int { return int(p.used.Load()) }

// A Share is the part of a pool that one kind of work holds. It is safe for concurrent use.
type Share struct {
	pool *Pool
	used atomic.Int64 // with each request as maxWeight at most
	full error
}

// Share returns a new share. what names its requests in the plural, for the refusal.
func (p *Pool) Share(what string) *Share {
	return &Share{pool: p, full: queue.ErrUnavailable.Withf(
		"there is no room for more %s: the requests under way on a node may take %s, and those of one kind half of it",
		what, units.FormatSize(Limit))}
}

// Reservation returns one that holds nothing yet.
func (s *Share) Reservation() Reservation { return Reservation{share: s} }

// A Reservation is the memory of one request. It is for one goroutine at a time,
// and must not be copied while it holds anything. The zero value can only be released.
type Reservation struct {
	share *Share
	bytes int
}

// Size returns the bytes that r holds.
func (r *Reservation) Size() int { return r.bytes }

// Room returns the largest size that r could have now.
func (r *Reservation) Room() int {
	heldBeside := int(r.share.used.Load()) - min(r.bytes, maxWeight)
	spare := Limit - (r.share.pool.Used() - r.bytes) - heldBeside
	return max(spare/2, spare-maxWeight)
}

// Resize makes r hold the given bytes. If that is more than there is room for, it
// returns a [queue.ErrUnavailable] and changes nothing. Shrinking never fails.
func (r *Reservation) Resize(bytes int) error {
	before := r.bytes
	if bytes > before && bytes > r.Room() {
		return r.share.full
	}
	r.Force(bytes)
	// Another request may have been given the same room.
	if bytes > before && bytes > r.Room() {
		r.Force(before)
		return r.share.full
	}
	return nil
}

// Await is Resize, but waits up to a second for room. It is for a large
// reservation, or one for the worst case, of which only a few fit at a time.
func (r *Reservation) Await(ctx context.Context, bytes int) error {
	err := r.Resize(bytes)
	if err == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, awaitAtMost)
	defer cancel()
	for err != nil && wake.Sleep(ctx, awaitStep) {
		err = r.Resize(bytes)
	}
	return err
}

// Force is Resize for memory that is taken already and cannot be refused, such
// as the answer to a request that has had its effect.
func (r *Reservation) Force(bytes int) {
	if bytes == r.bytes {
		return
	}
	r.share.pool.used.Add(int64(bytes - r.bytes))
	r.share.used.Add(int64(min(bytes, maxWeight) - min(r.bytes, maxWeight)))
	r.bytes = bytes
}

// Release gives all back. It may be called again.
func (r *Reservation) Release() { r.Force(0) }

// headerLineOverhead is what a line takes in a map of headers, beside its text.
const headerLineOverhead = 128

// HeaderSize returns the length of HTTP or NATS headers as text, and the memory that they take.
func HeaderSize(headers map[string][]string) (text, memory int) {
	lines := 0
	for name, values := range headers {
		lines += len(values)
		for _, value := range values {
			text += len(name) + len(": ") + len(value) + len("\r\n")
		}
	}
	return text, text + lines*headerLineOverhead
}
