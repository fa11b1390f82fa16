package guard

import (
	"errors"
	"io"
	"net/http"
	"os"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const (
	// maxBodies bounds the bytes of all the bodies in memory.
	maxBodies = 256 * units.MiB
	// readWithin keeps a client that trickles its body from holding its room for ever.
	readWithin = time.Minute
)

var (
	errBodiesFull = queue.ErrUnavailable.Withf("the bodies of the requests that wait come to %s, which is the limit", units.FormatSize(maxBodies))
	errSlowBody   = wire.ErrRequestTimeout.Withf("the body did not arrive within %s, which is the limit", units.FormatDuration(readWithin))
)

// Bodies counts the bytes of request bodies in memory. The zero value is empty.
type Bodies struct {
	used atomic.Int64
}

// Read returns a request's body, which is counted until [Bodies.Free]. One of
// more than limit bytes is a [queue.ErrBodyTooLarge].
func (b *Bodies) Read(r *http.Request, limit int64) ([]byte, error) {
	if r.ContentLength > limit {
		return nil, queue.ErrBodyTooLarge
	}
	counted := &countedBody{Reader: io.LimitReader(r.Body, limit+1), bodies: b, deadline: time.Now().Add(readWithin)}
	defer func() { b.used.Add(-counted.bytes) }() // after an error or a panic
	body, err := io.ReadAll(counted)
	switch {
	case err != nil:
		return nil, BodyError(err, time.Since(counted.readAt).Round(time.Second))
	case int64(len(body)) > limit:
		return nil, queue.ErrBodyTooLarge
	}
	counted.bytes = 0
	return body, nil
}

// Free undoes a Read.
func (b *Bodies) Free(body []byte) { b.used.Add(-int64(len(body))) }

// BodyError turns an error in reading a request's body into a refusal. waited is how long that read was given.
func BodyError(err error, waited time.Duration) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return wire.ErrRequestTimeout.Withf("the body did not arrive in time: nothing of it came for %s", units.FormatDuration(waited))
	}
	if _, ok := errors.AsType[*queue.Error](err); ok {
		return err
	}
	return queue.ErrInvalid.Withf("the body cannot be read: %v", err)
}

type countedBody struct {
	io.Reader
	bodies   *Bodies
	deadline time.Time
	bytes    int64     // that it has counted
	readAt   time.Time // when the last read began
}

func (c *countedBody) Read(p []byte) (int, error) {
	c.readAt = time.Now()
	n, err := c.Reader.Read(p)
	c.bytes += int64(n)
	switch {
	case c.bodies.used.Add(int64(n)) > maxBodies:
		return n, errBodiesFull
	case err == nil && time.Now().After(c.deadline):
		return n, errSlowBody
	}
	return n, err
}
