package httpapi

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/buffers"
	"github.com/sluice/sluice/shaper/internal/connections"
	"github.com/sluice/sluice/shaper/internal/service"
)

const (
	// firstRead is the most that is set aside for a body before any of it has come.
	firstRead   = 64 * units.KiB
	writeWithin = time.Minute
	// maxSmallRequest bounds the requests that carry no payload.
	maxSmallRequest = units.MiB

	// A request is counted as this beside its body and its answer. In HTTP/1 its
	// goroutine belongs to its connection, which has a bound of its own.
	requestOverhead, streamOverhead = 2 * units.KiB, 12 * units.KiB
	// maxAwaited is the most that is reserved for an answer before its size is known.
	maxAwaited = 32 * units.MiB
)

// ReadWithin is the time that the API's server must give a client to send a request.
const ReadWithin = time.Minute

// A call is one request being answered.
type call struct {
	w        http.ResponseWriter
	r        *http.Request
	svc      *service.Service
	overload *turnstile
	token    *access.Token  // nil on a public route
	queue    *service.Queue // on the routes of one
	query    url.Values
	held     buffers.Reservation // empty on a public route
	overhead int                 // the least that held comes to
}

// reserve counts the call in a share, and no longer in any other.
func (c *call) reserve(share *buffers.Share) error {
	c.held.Release()
	c.held, c.overhead = share.Reservation(), requestOverhead
	if c.r.ProtoMajor > 1 {
		c.overhead = streamOverhead
	}
	return c.held.Resize(c.overhead)
}

// keepOnly says that the call now holds just these bytes, and no longer its body or what was made of it.
func (c *call) keepOnly(bytes int) {
	if c.overhead > 0 {
		c.held.Force(c.overhead + bytes)
	}
}

// awaitRoom reserves the most that an answer may take before it is fetched.
func (c *call) awaitRoom(bytes int) error {
	return c.held.Await(c.r.Context(), c.overhead+min(bytes, maxAwaited))
}

// reserveFor reserves what it takes to answer with the jobs.
func (c *call) reserveFor(jobs ...queue.Job) error {
	size := c.overhead
	for i := range jobs {
		size += wire.AnswerSize(&jobs[i])
	}
	return c.held.Resize(size)
}

// parseQuery refuses a parameter that the route does not take, since a misspelt
// filter, or a scope in the wrong place, would otherwise select everything.
func (c *call) parseQuery(known []string) (err error) {
	if c.r.URL.RawQuery == "" {
		return nil
	}
	if c.query, err = url.ParseQuery(c.r.URL.RawQuery); err != nil {
		return queue.ErrInvalid.Withf("the query cannot be read: %.200s", err.Error())
	}
	for name, values := range c.query {
		switch {
		case known == nil:
			return queue.ErrInvalid.Withf("this route takes no query parameter, so not %.40q", name)
		case !slices.Contains(known, name):
			return queue.ErrInvalid.Withf("unknown query parameter %.40q: use %s", name, strings.Join(known, ", "))
		case len(values) > 1:
			return queue.ErrInvalid.Withf("the query parameter %s is given more than once", name)
		}
	}
	return nil
}

// body reads the request's body, and takes little memory for it until some has arrived.
// limitName completes "the body is larger than".
func (c *call) body(limit int64, limitName string) ([]byte, error) {
	tooLarge := func() error {
		return queue.ErrBodyTooLarge.Withf("the body is larger than %s of %s", limitName, units.FormatSize(limit))
	}
	if coding := c.r.Header.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") {
		return nil, queue.ErrInvalid.Withf("Content-Encoding %.20q is not supported: send the body as it is", coding)
	}
	most := c.r.ContentLength
	if most > limit {
		return nil, tooLarge()
	} else if most < 0 {
		most = limit
	}
	var data []byte
	upload := connections.NewUpload(c.r)
	for {
		if len(data) == cap(data) {
			var err error
			data, err = c.grow(data, int(most)+1) // one byte more shows the end
			if err != nil {
				return nil, err
			}
		}
		n, err := upload.Read(data[len(data):cap(data)])
		switch data = data[:len(data)+n]; {
		case int64(len(data)) > limit:
			return nil, tooLarge()
		case errors.Is(err, io.EOF):
			return data, nil
		case errors.Is(err, os.ErrDeadlineExceeded):
			return nil, wire.ErrRequestTimeout.Withf("the body did not arrive within %s, which is the limit", units.FormatDuration(ReadWithin))
		case err != nil:
			return nil, queue.ErrInvalid.Withf("the body cannot be read: %v", err)
		}
	}
}

// grow returns data with more room, of most bytes at most, and reserves that.
//
// A large body of known length reserves at once all that it will need, decoding
// included. If each took a little at a time, many together would all run out half way.
func (c *call) grow(data []byte, most int) ([]byte, error) {
	if len(data) > 0 && c.r.ContentLength > maxSmallRequest {
		err := c.held.Await(c.r.Context(), c.overhead+most+wire.MaxDecodedSize(most))
		if err != nil {
			return nil, err
		}
		return append(make([]byte, 0, most), data...), nil
	}
	size := min(most, max(firstRead, 4*len(data)+1))
	err := c.held.Resize(c.overhead + cap(data) + size)
	if err != nil {
		return nil, err
	}
	defer c.keepOnly(size)
	return append(make([]byte, 0, size), data...), nil
}

func (c *call) json(limit int64) ([]byte, error) { return c.body(limit, "this route's limit") }

// readRequest reads a small JSON request.
func readRequest[T any](c *call) (*T, error) {
	data, err := c.json(maxSmallRequest)
	if err != nil {
		return nil, err
	}
	err = c.held.Resize(c.held.Size() + wire.DecodedSize(data))
	if err != nil {
		return nil, err
	}
	request := new(T)
	return request, wire.ParseRequest(data, request)
}

// answer sends v as JSON. A client that has gone is nobody's fault.
func answer[T any](c *call, status int, v T) error {
	data, err := encode(c, v)
	if err == nil {
		_ = send(c.w, status, "application/json", data)
	}
	return err
}

// encode returns v as JSON, and counts that in place of all else: a client may
// take a minute to read it. Only a request that has changed nothing is refused here.
func encode[T any](c *call, v T) ([]byte, error) {
	data, err := wire.Marshal(v)
	if err == nil && c.overhead > 0 && c.r.Method != http.MethodPost && c.r.Method != http.MethodDelete {
		err = c.held.Resize(c.overhead + cap(data))
	}
	if err != nil {
		return nil, err
	}
	c.keepOnly(cap(data))
	return data, nil
}

func send(w http.ResponseWriter, status int, contentType string, data []byte) error {
	limitWriting(w)
	return wire.WriteJSON(w, status, contentType, data)
}

// refuse answers with err as a problem (RFC 9457).
func refuse(w http.ResponseWriter, err error) {
	limitWriting(w)
	wire.WriteProblem(w, err)
}

func limitWriting(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeWithin)) // not every writer has one
}
