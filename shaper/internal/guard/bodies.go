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
	errSlowBody   = wire.ErrRequestTimeout.Withf("the body did not arrive in time")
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
	body, err := io.ReadAll(&countedBody{io.LimitReader(r.Body, limit+1), b, time.Now().Add(readWithin)})
	switch {
	case err != nil:
		err = BodyError(err)
	case int64(len(body)) > limit:
		err = queue.ErrBodyTooLarge
	default:
		return body, nil
	}
	b.Free(body)
	return nil, err
}

// Free undoes a Read.
func (b *Bodies) Free(body []byte) { b.used.Add(-int64(len(body))) }

// BodyError turns an error in reading a request's body into a refusal.
func BodyError(err error) error {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return errSlowBody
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
}

func (c *countedBody) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	switch {
	case c.bodies.used.Add(int64(n)) > maxBodies:
		return n, errBodiesFull
	case err == nil && time.Now().After(c.deadline):
		return n, errSlowBody
	}
	return n, err
}
