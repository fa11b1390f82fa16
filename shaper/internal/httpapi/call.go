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
	"github.com/sluice/sluice/shaper/internal/service"
)

const (
	// firstRead is the most that is set aside for a body before any of it has come.
	firstRead   = 64 * units.KiB
	writeWithin = time.Minute
	// maxSmallRequest bounds the requests that carry no payload.
	maxSmallRequest = units.MiB
)

// A call is one request being answered.
type call struct {
	w        http.ResponseWriter
	r        *http.Request
	svc      *service.Service
	overload *turnstile
	token    *access.Token  // nil on a public route
	queue    *service.Queue // on the routes of one
	query    url.Values
	held     int // of the service's buffers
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

// body reads the request's body, and takes memory for it only as it arrives.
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
	for {
		if len(data) == cap(data) {
			size := int(min(most+1, int64(max(firstRead, 4*len(data))))) // one byte more shows the end
			if err := c.svc.Buffers.Take(size - cap(data)); err != nil {
				return nil, err
			}
			c.held += size - cap(data)
			data = append(make([]byte, 0, size), data...)
		}
		n, err := c.r.Body.Read(data[len(data):cap(data)])
		switch data = data[:len(data)+n]; {
		case int64(len(data)) > limit:
			return nil, tooLarge()
		case err == io.EOF:
			return data, nil
		case errors.Is(err, os.ErrDeadlineExceeded):
			return nil, wire.ErrRequestTimeout.Withf("the body did not arrive in time")
		case err != nil:
			return nil, queue.ErrInvalid.Withf("the body cannot be read: %v", err)
		}
	}
}

func (c *call) json(limit int64) ([]byte, error) { return c.body(limit, "this route's limit") }

func (c *call) freeBody() {
	c.svc.Buffers.Give(c.held)
	c.held = 0
}

// readRequest reads a small JSON request.
func readRequest[T any](c *call) (*T, error) {
	data, err := c.json(maxSmallRequest)
	if err != nil {
		return nil, err
	}
	request := new(T)
	return request, wire.ParseRequest(data, request)
}

// answer sends v as JSON. A client that has gone is nobody's fault.
func answer[T any](c *call, status int, v T) error {
	data, err := wire.Marshal(v)
	if err == nil {
		_ = send(c.w, status, "application/json", data)
	}
	return err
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
