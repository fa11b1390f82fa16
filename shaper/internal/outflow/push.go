package outflow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/connections"
)

const (
	defaultTimeout = 30 * time.Second
	maxRetryAfter  = units.Day
	maxHeaderBytes = 64 * units.KiB
)

// A Pusher makes an HTTP request of each job, as many at once as the queue's
// MaxInFlight. It follows no redirect, and its errors never hold a URL.
//
//	2xx                        done, with the body as the result
//	429, 503 with Retry-After  throttled: no attempt is used
//	408, 5xx, no answer        retried
//	anything else              dead
//
// It tells the queue what each try shows of the server's health, so that the
// queue can slow down and spare its jobs: see [queue.Downstream].
type Pusher struct {
	// Request builds a job's request, with ctx. An error makes the job dead.
	Request func(ctx context.Context, job *queue.Job) (*http.Request, error)
	// Result, if set, may amend the settlement that follows from a response.
	Result    func(r *Response, s *queue.Settlement)
	Timeout   time.Duration     // for the whole exchange; default 30s
	Transport http.RoundTripper // optional
}

// A Response is an answer whose Body has been read and closed.
type Response struct {
	*http.Response
	Kept []byte // at most the queue's MaxBody
	Cut  bool   // the body was longer, or broke off
}

// Run implements [Runner].
func (p *Pusher) Run(ctx context.Context, q Queue) {
	transport := p.Transport
	if transport == nil {
		own := newTransport(q.Config.MaxInFlight)
		detach := q.Connections.Attach(own, connections.Push)
		defer detach()
		defer own.CloseIdleConnections()
		transport = own
	}
	line := connections.NewLine()
	c, finish := newCourier(ctx, q)
	defer finish()
	// The queue bounds the leases. This also bounds the requests whose lease was lost.
	busy := make(chan struct{}, q.Config.MaxInFlight+maxPull)
	for ctx.Err() == nil {
		if len(busy) == cap(busy) {
			wake.Sleep(ctx, retryPause)
			continue
		}
		for _, job := range c.pull(ctx, cap(busy)-len(busy), pullWait) {
			busy <- struct{}{}
			c.running.Go(func() {
				c.carry(&job, func(ctx context.Context) queue.Settlement {
					return p.pushInTurn(ctx, line, transport, &job, q.Config.MaxBody)
				})
				<-busy
			})
		}
	}
}

func newTransport(conns int) *http.Transport {
	return &http.Transport{
		Proxy:                  http.ProxyFromEnvironment,
		DialContext:            (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSHandshakeTimeout:    10 * time.Second,
		ForceAttemptHTTP2:      true,
		DisableCompression:     true,
		MaxIdleConnsPerHost:    conns,
		IdleConnTimeout:        90 * time.Second,
		MaxResponseHeaderBytes: maxHeaderBytes,
	}
}

// pushInTurn is push, but waits in line while the node has no room for a connection. The receiver is not to blame for that.
func (p *Pusher) pushInTurn(ctx context.Context, line *connections.Line, transport http.RoundTripper, job *queue.Job, maxBody int64) (s queue.Settlement) {
	reached := line.Do(ctx, func(ctx context.Context) { s = p.push(ctx, transport, job, maxBody) })
	if !reached {
		return queue.Settlement{Outcome: queue.OutcomeRelease}
	}
	return s
}

func (p *Pusher) push(ctx context.Context, transport http.RoundTripper, job *queue.Job, maxBody int64) queue.Settlement {
	timeout := cmp.Or(p.Timeout, defaultTimeout)
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var connecting atomic.Bool
	request, err := p.Request(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{
		GetConn: func(string) { connecting.Store(true) },
		GotConn: func(httptrace.GotConnInfo) { connecting.Store(false) },
	}), job)
	if err != nil {
		return queue.Settlement{Outcome: queue.OutcomeFail, Error: "the job makes no request: " + err.Error()}
	}
	response, err := transport.RoundTrip(request)
	switch {
	case err == nil:
	case connecting.Load():
		return queue.Settlement{Outcome: queue.OutcomeRelease, Downstream: queue.DownstreamDown, Error: "cannot connect: " + err.Error()}
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		return queue.Settlement{Outcome: queue.OutcomeRetry, Downstream: queue.DownstreamFailed, Error: "no answer within " + units.FormatDuration(timeout)}
	default:
		return queue.Settlement{Outcome: queue.OutcomeRetry, Downstream: queue.DownstreamFailed, Error: "no answer: " + err.Error()}
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, maxBody+1))
	r := &Response{Response: response, Kept: body[:min(int64(len(body)), maxBody)], Cut: err != nil || int64(len(body)) > maxBody}
	s := r.settlement(time.Now())
	if p.Result != nil {
		p.Result(r, &s)
	}
	return s
}

func (r *Response) settlement(now time.Time) queue.Settlement {
	code := r.StatusCode
	s := queue.Settlement{Error: strings.TrimSpace(fmt.Sprintf("the answer was %d %s", code, http.StatusText(code)))}
	asked := r.Header.Get("Retry-After")
	switch {
	case code/100 == 2:
		s = queue.Settlement{Outcome: queue.OutcomeDone, Downstream: queue.DownstreamUp, Result: r.Kept}
		if r.Cut {
			s.Error = fmt.Sprintf("the response was cut after %d bytes", len(r.Kept))
		}
	case code == http.StatusTooManyRequests, code == http.StatusServiceUnavailable && asked != "":
		s.Outcome, s.Downstream, s.After = queue.OutcomeThrottled, queue.DownstreamBusy, retryAfter(asked, r.Header.Get("Date"), now)
	case code == http.StatusBadGateway, code == http.StatusServiceUnavailable:
		s.Outcome, s.Downstream = queue.OutcomeRetry, queue.DownstreamDown
	case code == http.StatusRequestTimeout, code >= 500:
		s.Outcome, s.Downstream = queue.OutcomeRetry, queue.DownstreamFailed
	default:
		s.Outcome, s.Downstream = queue.OutcomeFail, queue.DownstreamUp
	}
	return s
}

// retryAfter reads seconds or a date. It returns zero, the queue's backoff, for
// anything else and for a time that has passed.
func retryAfter(asked, date string, now time.Time) time.Duration {
	if strings.Trim(asked, "0123456789.") == "" {
		seconds, _ := strconv.ParseFloat(asked, 64) // zero if malformed, infinite if too large
		return time.Duration(min(seconds, maxRetryAfter.Seconds()) * float64(time.Second))
	}
	until, err := http.ParseTime(asked)
	if err != nil {
		return 0
	}
	if theirs, err := http.ParseTime(date); err == nil {
		now = theirs // the two clocks may differ
	}
	return min(max(until.Sub(now), 0), maxRetryAfter)
}
