package service

import (
	"sync/atomic"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// maxBuffered bounds the bytes of all the requests that a node is working on.
const maxBuffered = 256 * units.MiB

var errBuffersFull = queue.ErrUnavailable.Withf("the requests under way come to %s, which is the limit", units.FormatSize(maxBuffered))

// Buffers counts the bytes of the requests under way. The zero value is empty.
type Buffers struct {
	used atomic.Int64
}

// Take counts n more bytes, or refuses them with a [queue.ErrUnavailable].
func (b *Buffers) Take(n int) error {
	if b.used.Add(int64(n)) > maxBuffered {
		b.Give(n)
		return errBuffersFull
	}
	return nil
}

// Give undoes a Take.
func (b *Buffers) Give(n int) { b.used.Add(-int64(n)) }
