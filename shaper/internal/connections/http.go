package connections

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/buffers"
)

const (
	maxHeaders = 64 * units.KiB
	// maxHeaderRead is where net/http gives up, with a 431 of its own that names no
	// bound. It is above maxHeaders, so that most who are past that are told of it.
	maxHeaderRead = 2 * maxHeaders
	// uncountedHeaders is the memory for headers that is taken to be part of a connection's own.
	uncountedHeaders = 8 * units.KiB

	// A body counts as stalled once it is uploadGrace behind a pace of slowUpload bytes a second.
	uploadGrace, slowUpload = 2 * time.Second, 64 * units.KiB
	// refuseWithin bounds the time spent on a client that has been refused.
	refuseWithin = time.Second
)

var errHeadersTooLarge = wire.ErrHeadersTooLarge.Withf("the request's line and headers are larger than %s, which is the limit", units.FormatSize(maxHeaders))

type connKey struct{}

// Prepare makes a server one for a [Listener] with Headers, under TLS or not. It
// refuses the clients for which there is no room, and requests with too many
// headers. A request for which urgent is true is answered even without room.
func Prepare(server *http.Server, urgent func(*http.Request) bool) {
	server.MaxHeaderBytes, server.ConnContext = maxHeaderRead, withConn
	server.Handler = &handler{next: server.Handler, urgent: urgent}
}

func withConn(ctx context.Context, socket net.Conn) context.Context {
	for {
		wrapper, ok := socket.(interface{ NetConn() net.Conn })
		if !ok {
			return context.WithValue(ctx, connKey{}, socket)
		}
		socket = wrapper.NetConn()
	}
}

type handler struct {
	next   http.Handler
	urgent func(*http.Request) bool
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	c := r.Context().Value(connKey{}).(*Conn)
	err := c.Begin()
	defer c.End()
	switch {
	case err == nil:
	case errors.Is(err, net.ErrClosed):
		panic(http.ErrAbortHandler) // nobody would hear the answer
	case h.urgent != nil && h.urgent(r):
		w.Header().Set("Connection", "close")
	default:
		refuse(w, err)
		return
	}
	text, memory := buffers.HeaderSize(r.Header)
	target := len(r.RequestURI) + len(r.Host)
	if text+target > maxHeaders {
		refuse(w, errHeadersTooLarge)
		return
	}
	if memory+target > uncountedHeaders {
		held := c.listener.opts.Headers.Reservation()
		defer held.Release()
		err = held.Resize(memory + target)
		if err != nil {
			refuse(w, err)
			return
		}
	}
	h.next.ServeHTTP(w, r)
}

// refuse sends the last answer of a connection.
func refuse(w http.ResponseWriter, err error) {
	control, deadline := http.NewResponseController(w), time.Now().Add(refuseWithin)
	_ = control.SetReadDeadline(deadline) // not every writer has them
	_ = control.SetWriteDeadline(deadline)
	w.Header().Set("Connection", "close")
	wire.WriteProblem(w, err)
}

// tell sends a refusal to a client that has no request under way, if it can be told.
func (c *Conn) tell(refusal *queue.Error) {
	if !c.listener.opts.PlainHTTP {
		return
	}
	problem := wire.ProblemOf(refusal)
	problem.Title = http.StatusText(problem.Status)
	body, _ := wire.Marshal(problem) // strings and numbers cannot fail
	_ = c.SetWriteDeadline(time.Now().Add(refuseWithin))
	// The connection is closed next, whether or not this arrives.
	_, _ = fmt.Fprintf(c.Conn, "HTTP/1.1 %d %s\r\nConnection: close\r\nContent-Type: application/problem+json\r\nContent-Length: %d\r\nRetry-After: %d\r\n\r\n%s",
		problem.Status, problem.Title, len(body), problem.RetryAfter, body)
}

// An Upload reads the body of a request. While that is stalled, the connection counts as idle.
type Upload struct {
	body io.Reader
	conn *Conn         // nil if the body cannot stall, or the server is not under a budget
	due  time.Duration // when the next byte is
}

// NewUpload is for a body that is expected to come without pauses, and so not for a stream.
func NewUpload(r *http.Request) Upload {
	if _, inMemory := r.Body.(io.Seeker); inMemory {
		return Upload{body: r.Body}
	}
	c, ok := r.Context().Value(connKey{}).(*Conn)
	if !ok {
		return Upload{body: r.Body}
	}
	return Upload{body: r.Body, conn: c, due: c.listener.budget.now() + uploadGrace}
}

func (u *Upload) Read(p []byte) (int, error) {
	if u.conn == nil {
		return u.body.Read(p)
	}
	u.conn.rest(u.due)
	defer u.conn.busy.Add(1)
	n, err := u.body.Read(p)
	u.due += time.Duration(n) * time.Second / slowUpload
	return n, err
}
