package gateway

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"sync/atomic"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/outflow"
	"github.com/sluice/sluice/shaper/internal/route"
)

// A replay is what a replayed request carries in its context.
type replay struct {
	entry *route.Entry
	token string
	sent  *atomic.Bool // set for the methods that net/http would repeat
}

type replayKey struct{}

func replayOf(r *http.Request) replay {
	found, _ := r.Context().Value(replayKey{}).(replay)
	return found
}

// Run replays the requests deferred in a queue. It implements [outflow.Runner].
func (g *Gateway) Run(ctx context.Context, q outflow.Queue) {
	pusher := outflow.Pusher{
		Request:   g.replayRequest,
		Result:    func(r *outflow.Response, s *queue.Settlement) { keep(r, s, int(q.Config.MaxBody)) },
		Timeout:   units.MaxDuration, // each route has its own
		Transport: replayTransport{&g.proxy.transports},
	}
	pusher.Run(ctx, q)
}

// replayRequest sends a job where the routes say now. ctx ends with the exchange.
func (g *Gateway) replayRequest(ctx context.Context, job *queue.Job) (*http.Request, error) {
	stored, err := deferred.DecodeRequest(&job.Payload)
	if err != nil {
		return nil, err
	}
	entry := g.table.Load().Deferring(job.Queue, stored.Method, stored.Host, stored.Path)
	if entry == nil {
		return nil, errors.New("no route that defers to this queue matches it any more")
	}
	sent := new(atomic.Bool)
	switch stored.Method {
	case http.MethodGet, http.MethodHead, http.MethodOptions, http.MethodTrace:
		ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{WroteHeaders: func() { sent.Store(true) }})
	}
	ctx, cancel := context.WithTimeout(context.WithValue(ctx, replayKey{}, replay{entry, stored.Token, sent}), entry.Timeout)
	context.AfterFunc(ctx, cancel)
	out, err := http.NewRequestWithContext(ctx, stored.Method, "/", bytes.NewReader(stored.Body))
	if err != nil {
		return nil, err
	}
	aim(out, entry, stored.Host, stored.Path, stored.Query)
	if out.Header = stored.Header; out.Header.Get("Idempotency-Key") == "" {
		out.Header.Set("Idempotency-Key", job.ID)
	}
	// Under their canonical names, these have net/http repeat a request whose
	// connection broke, at once and outside the pace.
	for _, name := range []string{"Idempotency-Key", "X-Idempotency-Key"} {
		if values := out.Header[name]; values != nil {
			delete(out.Header, name)
			out.Header[strings.ToLower(name)] = values
		}
	}
	if out.Header["User-Agent"] == nil {
		out.Header.Set("User-Agent", "") // or Go would name itself
	}
	return out, nil
}

// refuseRepeat is a transport's Proxy, which is asked before each try. It keeps
// net/http from sending a replay again, outside the pace, when its connection breaks.
func refuseRepeat(r *http.Request) (*url.URL, error) {
	if sent := replayOf(r).sent; sent != nil && sent.Load() {
		return nil, io.ErrUnexpectedEOF
	}
	return nil, nil
}

// keep stores a response for the status URL. A redirect or a 4xx is the answer
// that the client would have had at once, so its job is done like any other.
func keep(r *outflow.Response, s *queue.Settlement, maxBytes int) {
	if s.Outcome == queue.OutcomeThrottled || r.StatusCode < http.StatusOK {
		return
	}
	if s.Outcome == queue.OutcomeFail {
		s.Outcome, s.Error = queue.OutcomeDone, ""
	}
	s.Result = deferred.Response{
		Token: replayOf(r.Request).token, Status: r.StatusCode, Cut: r.Cut, Header: endToEnd(r.Header), Body: r.Kept,
	}.Encode(maxBytes)
}

// A replayTransport shares the connections of live requests. Its errors are stored with jobs.
type replayTransport struct {
	transports *transports
}

func (t replayTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	response, err := t.transports.within(replayOf(r).entry.Timeout).RoundTrip(r)
	if err != nil {
		return nil, discreet(err)
	}
	return response, nil
}
