package gateway

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/sluice/sluice/shaper/internal/route"
)

// A call is one request being answered, and the writer of its answer. A stream
// may last for ever, so the deadlines are on each read and write.
type call struct {
	http.ResponseWriter
	r     *http.Request
	req   *route.Request
	entry *route.Entry

	control  *http.ResponseController
	patience time.Duration
	body     *timedBody // nil without one
	duplex   bool       // in HTTP/1, the body is being forwarded while the answer may be written
}

func newCall(w http.ResponseWriter, r *http.Request, patience time.Duration) *call {
	c := &call{ResponseWriter: w, r: r, control: http.NewResponseController(w), patience: patience}
	if r.ContentLength == 0 {
		return c
	}
	// The server looks at its own request's Body after the handler, so that stays as it is.
	c.body, c.r = &timedBody{ReadCloser: r.Body, call: c}, new(*r)
	c.r.Body = c.body
	if r.ProtoMajor == 1 {
		_ = c.control.SetReadDeadline(time.Now().Add(patience)) // for what the server reads and discards
	}
	return c
}

// Unwrap is for [http.ResponseController].
func (c *call) Unwrap() http.ResponseWriter { return c.ResponseWriter }

// WriteHeader makes an answer the connection's last if the upstream gave it
// before the request had arrived whole, as nobody will read the rest.
func (c *call) WriteHeader(status int) {
	if c.duplex && status >= http.StatusOK && !c.body.arrived() {
		c.Header().Set("Connection", "close")
	}
	c.ResponseWriter.WriteHeader(status)
}

func (c *call) Write(p []byte) (int, error) {
	c.beginWrite()
	defer c.endWrite()
	return c.ResponseWriter.Write(p)
}

// FlushError is for [http.ResponseController].
func (c *call) FlushError() error {
	c.beginWrite()
	defer c.endWrite()
	return c.control.Flush()
}

// beginWrite allows for the server first waiting out the rest of a body.
func (c *call) beginWrite() { _ = c.control.SetWriteDeadline(time.Now().Add(2 * c.patience)) }

// endWrite lifts a deadline that, in HTTP/2, would end an idle stream too.
func (c *call) endWrite() {
	if c.r.ProtoMajor > 1 {
		_ = c.control.SetWriteDeadline(time.Time{})
	}
}

// finish bounds the writing of what is still buffered.
func (c *call) finish() {
	if c.beginWrite(); c.body != nil {
		c.body.end(http.ErrBodyReadAfterClose)
	}
}

// A timedBody may be read by the transport on a goroutine of its own, even after the call.
type timedBody struct {
	io.ReadCloser
	call *call

	mu  sync.Mutex
	err error // the first; after it the connection is left alone
}

func (b *timedBody) Read(p []byte) (int, error) {
	if err := b.setDeadline(time.Now().Add(b.call.patience)); err != nil {
		return 0, err
	}
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.end(err)
	} else if b.call.r.ProtoMajor > 1 {
		_ = b.setDeadline(time.Time{})
	}
	return n, err
}

// Close leaves the body to the server, which would otherwise wait for the rest of it here.
func (b *timedBody) Close() error { return nil }

func (b *timedBody) setDeadline(t time.Time) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err == nil {
		_ = b.call.control.SetReadDeadline(t) // not every writer has one
	}
	return b.err
}

func (b *timedBody) end(err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.err == nil {
		b.err = err
	}
}

func (b *timedBody) arrived() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return errors.Is(b.err, io.EOF)
}

// failure returns why the body did not arrive, if it did not.
func (b *timedBody) failure() error {
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if errors.Is(b.err, io.EOF) {
		return nil
	}
	return b.err
}
