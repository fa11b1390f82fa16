// Package api calls the routes of a running Sluice that package workers leaves to operators.
package api

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

const (
	answerWithin   = 30 * time.Second
	maxAnswerBytes = 128 * units.MiB
)

// A Client talks to one server.
type Client struct {
	*workers.Client
	base  *url.URL
	token string
	http  http.Client
}

// New returns a client of the server at address, whose scheme is http unless it
// says otherwise. The token and the PEM file of authorities may be empty.
func New(address, token, caFile string) (*Client, error) {
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	transport := http.DefaultTransport.(*http.Transport).Clone()
	if caFile != "" {
		pem, err := os.ReadFile(caFile)
		if err != nil {
			return nil, fmt.Errorf("SLUICE_CA_FILE: %w", err)
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: x509.NewCertPool()}
		if !transport.TLSClientConfig.RootCAs.AppendCertsFromPEM(bytes.TrimPrefix(pem, []byte("\ufeff"))) {
			return nil, fmt.Errorf("SLUICE_CA_FILE: %s holds no PEM certificate", caFile)
		}
	}
	c := &Client{token: strings.TrimSpace(token), http: http.Client{
		Transport: transport,
		// A redirect may turn a POST into a GET, whose answer would pass for success.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
	anonymous, err := workers.NewHTTP(address, &c.http)
	if err != nil {
		return nil, fmt.Errorf("SLUICE_URL: %w", err)
	}
	if c.Client, err = anonymous.WithToken(token); err != nil {
		return nil, fmt.Errorf("SLUICE_TOKEN: %w", err)
	}
	c.base, err = url.Parse(strings.TrimRight(address, "/"))
	return c, err
}

// Path joins segments under /v1. Each stays one segment, whatever is in it.
func Path(segments ...string) string {
	path := []string{"/v1"}
	for _, segment := range segments {
		path = append(path, strings.ReplaceAll(url.PathEscape(segment), ".", "%2E"))
	}
	return strings.Join(path, "/")
}

// A Request is one call of a route.
type Request struct {
	Method string
	Path   string // with its query
	Header http.Header
	Body   []byte
	Wait   time.Duration // how long the server may hold the answer back
}

// Get reads a route.
func Get[Answer any](ctx context.Context, c *Client, path string) (Answer, error) {
	return Do[Answer](ctx, c, Request{Method: http.MethodGet, Path: path})
}

// Post sends JSON to a route.
func Post[Answer, Body any](ctx context.Context, c *Client, path string, body Body) (answer Answer, err error) {
	data, err := wire.Marshal(body)
	if err != nil {
		return answer, err
	}
	return Do[Answer](ctx, c, Request{Method: http.MethodPost, Path: path, Header: http.Header{"Content-Type": {"application/json"}}, Body: data})
}

// Do decodes the answer to a request. A refusal, and a server that cannot be reached, is a *[queue.Error].
func Do[Answer any](ctx context.Context, c *Client, r Request) (answer Answer, err error) {
	where := c.base.Redacted() + r.Path
	response, data, err := c.send(ctx, r)
	if err != nil {
		if outer, ok := errors.AsType[*url.Error](err); ok {
			err = outer.Err // the URL is named once
		}
		if ctx.Err() != nil {
			return answer, fmt.Errorf("asking %s: %w", where, context.Cause(ctx))
		}
		return answer, queue.ErrUnavailable.Withf("cannot reach Sluice at %s: %v", where, err)
	}
	var problem wire.Problem
	if json.Unmarshal(data, &problem) == nil && problem.Code != "" && problem.Status == response.StatusCode {
		return answer, problem.Err()
	}
	denial := r.Path == Path("check") && response.StatusCode == http.StatusTooManyRequests && response.Header.Get("X-Ratelimit-Retry-After") != ""
	if response.StatusCode/100 != 2 && !denial || json.Unmarshal(data, &answer) != nil {
		return answer, fmt.Errorf("the answer from %s is not Sluice's: %s, %.200q", where, response.Status, bytes.TrimSpace(data))
	}
	return answer, nil
}

// A head is what is kept of a response beside its body.
type head struct {
	Status     string
	StatusCode int
	Header     http.Header
}

func (c *Client) send(ctx context.Context, r Request) (head, []byte, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, r.Wait+answerWithin, errors.New("no answer in time"))
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, r.Method, c.base.String()+r.Path, bytes.NewReader(r.Body))
	if err != nil {
		return head{}, nil, err
	}
	maps.Copy(request.Header, r.Header)
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.http.Do(request)
	if err != nil {
		return head{}, nil, err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(io.LimitReader(response.Body, maxAnswerBytes))
	return head{response.Status, response.StatusCode, response.Header}, data, err
}
