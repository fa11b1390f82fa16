package workers

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const (
	idleConnections = 256
	maxRedirects    = 10
	// slowestUpload, in bytes a second, earns a large request more time.
	slowestUpload = 128 * units.KiB
	// downloadWithin bounds the reading of an answer that has begun.
	downloadWithin  = time.Minute
	maxProblemBytes = 64 * units.KiB
)

// NewHTTP returns a client of the Sluice at baseURL, such as
// "http://127.0.0.1:8080". A path in the URL prefixes every route.
//
// A nil client means one that keeps enough connections for concurrent use.
// Pass your own for TLS settings. It needs no Timeout, since every request is
// given one that suits it. [Client.WithToken] adds a token.
func NewHTTP(baseURL string, client *http.Client) (*Client, error) {
	base, err := url.Parse(baseURL)
	if err != nil {
		// The outer error quotes the URL, with any password in it.
		return nil, fmt.Errorf("the base URL must be like http://127.0.0.1:8080: %w", errors.Unwrap(err))
	}
	if base.Scheme != "http" && base.Scheme != "https" || base.Hostname() == "" {
		return nil, fmt.Errorf("the base URL must be like http://127.0.0.1:8080, not %q", base.Redacted())
	}
	if strings.ContainsAny(baseURL, "?#") {
		return nil, errors.New("the base URL must have no query and no fragment")
	}
	t := &httpTransport{base: strings.TrimRight(base.String(), "/"), shown: strings.TrimRight(base.Redacted(), "/")}
	if client != nil {
		t.client = *client
	} else {
		t.own = &http.Transport{
			Proxy: http.ProxyFromEnvironment, MaxIdleConnsPerHost: idleConnections,
			IdleConnTimeout: time.Minute, TLSHandshakeTimeout: answerWithin,
		}
		t.client.Transport = t.own
	}
	if t.client.CheckRedirect == nil {
		t.client.CheckRedirect = keepPosting
	}
	return t.newClient(), nil
}

func (t *httpTransport) newClient() *Client {
	if t.own == nil {
		// The caller's round tripper may take a credential or a trace from each call's context.
		return &Client{transport: t}
	}
	return &Client{transport: t, combiner: newCombiner()}
}

// keepPosting declines the redirects that turn a POST into a GET, after which
// a list of jobs would be taken for an acceptance.
func keepPosting(next *http.Request, via []*http.Request) error {
	if next.Method != http.MethodPost || len(via) >= maxRedirects {
		return http.ErrUseLastResponse
	}
	return nil
}

type httpTransport struct {
	base   string
	shown  string // base without its password
	token  string
	client http.Client
	own    *http.Transport // nil if the connections are the caller's
}

func route(verb, queueName string) string {
	switch verb {
	case wire.VerbCheck:
		return "/v1/check"
	case wire.VerbSubmit:
		verb = "jobs"
	}
	return "/v1/queues/" + queueName + "/" + verb
}

func (t *httpTransport) where(verb, queueName string) string { return t.shown + route(verb, queueName) }

func (t *httpTransport) maxBytes() int { return wire.MaxRequestBytes }

func (t *httpTransport) submit(ctx context.Context, queueName string, s *queue.Submission) (queue.Job, error) {
	data, err := t.post(ctx, wire.VerbSubmit, queueName, wire.Headers(s), s.Body, 0)
	if err != nil {
		return queue.Job{}, err
	}
	var job wire.Job
	if wire.ParseAnswer(data, &job) != nil || job.ID == "" {
		return queue.Job{}, notSluice(t.where(wire.VerbSubmit, queueName), data)
	}
	return job.Job(), nil
}

func jsonHeader() http.Header { return http.Header{"Content-Type": {"application/json"}} }

func (t *httpTransport) call(ctx context.Context, verb, queueName string, request []byte) ([]byte, error) {
	return t.post(ctx, verb, queueName, jsonHeader(), request, 0)
}

// post returns the body of a successful answer, which Sluice may hold back for wait.
func (t *httpTransport) post(
	ctx context.Context, verb, queueName string, header http.Header, body []byte, wait time.Duration,
) ([]byte, error) {
	if len(body) > wire.MaxRequestBytes {
		return nil, queue.ErrBodyTooLarge.Withf("the request is %d bytes, and the limit is %d", len(body), wire.MaxRequestBytes)
	}
	bounded, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	patience := time.AfterFunc(wait+answerWithin+time.Duration(len(body)/slowestUpload)*time.Second, func() { cancel(errNoAnswer) })
	defer patience.Stop()

	request, err := http.NewRequestWithContext(bounded, http.MethodPost, t.base+route(verb, queueName), bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header = header
	t.authorize(header)
	response, err := t.client.Do(request)
	if err != nil {
		if outer, ok := errors.AsType[*url.Error](err); ok {
			err = outer.Err // the URL is named once
		}
		return nil, unreachable(ctx, t.where(verb, queueName), err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK && response.StatusCode != http.StatusAccepted && !isDenial(verb, response) {
		return nil, refusalOf(t.where(verb, queueName), response)
	}
	patience.Reset(downloadWithin)
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, unreachable(ctx, t.where(verb, queueName), err)
	}
	return data, nil
}

// isDenial tells the 429 that is a check's verdict from that of a proxy on the way.
func isDenial(verb string, response *http.Response) bool {
	return verb == wire.VerbCheck && response.StatusCode == http.StatusTooManyRequests &&
		response.Header.Get("Content-Type") == "application/json" && response.Header.Get("X-Ratelimit-Retry-After") != ""
}

// refusalOf reads an error answer, which is Sluice's or a proxy's.
func refusalOf(where string, response *http.Response) error {
	status := response.StatusCode
	data, _ := io.ReadAll(io.LimitReader(response.Body, maxProblemBytes)) // the status says enough without it
	said := fmt.Sprintf("%s answered %s: %.200q", where, response.Status, bytes.TrimSpace(data))

	var refusal *queue.Error
	var problem wire.Problem
	switch {
	case json.Unmarshal(data, &problem) == nil && problem.Code != "" && problem.Status == status:
		refusal = problem.Err()
	case status >= http.StatusInternalServerError, status == http.StatusTooManyRequests, status == http.StatusRequestTimeout:
		refusal = queue.ErrUnavailable.Withf("%s", said)
	case status == http.StatusRequestEntityTooLarge:
		return queue.ErrBodyTooLarge.Withf("%s", said)
	default:
		return errors.New(said)
	}
	if seconds, err := strconv.ParseUint(response.Header.Get("Retry-After"), 10, 31); err == nil && seconds > 0 {
		refusal.RetryAfter = time.Duration(seconds) * time.Second
	}
	return refusal
}

func (t *httpTransport) newPuller(queueName string) puller { return httpPuller{t, queueName} }

type httpPuller struct {
	transport *httpTransport
	queueName string
}

func (p httpPuller) wait() time.Duration {
	// A pull that the caller's client cuts short could lose jobs on their way.
	if timeout := p.transport.client.Timeout; timeout > 0 {
		return min(wire.DefaultPullWait, timeout/2)
	}
	return wire.DefaultPullWait
}

func (p httpPuller) pull(ctx context.Context, request []byte) ([]byte, error) {
	return p.transport.post(ctx, wire.VerbPull, p.queueName, jsonHeader(), request, p.wait())
}

// close ends the goroutines that idle connections hold.
func (p httpPuller) close() {
	if own := p.transport.own; own != nil {
		own.CloseIdleConnections()
	}
}
