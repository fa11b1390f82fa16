package sluicetest

import (
	"encoding/json"
	"io"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/wire"
)

// A Response is an HTTP answer, read whole.
type Response struct {
	Status int
	Header http.Header
	Body   string

	t       testing.TB
	request string
}

// Request sends one request, given as "METHOD URL". Each header is "Name: value".
func Request(t testing.TB, request, body string, headers ...string) Response {
	t.Helper()
	method, url, _ := strings.Cut(request, " ")
	r, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if r.Header.Add(name, value); name == "Host" {
			r.Host = value
		}
	}
	response, err := (&http.Client{Timeout: Patience}).Do(r)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		t.Fatal(err)
	}
	return Response{Status: response.StatusCode, Header: response.Header, Body: string(data), t: t, request: request}
}

// Do is [Request] for "METHOD /path" on the node's API.
func (n *Node) Do(request, body string, headers ...string) Response {
	n.t.Helper()
	return Request(n.t, strings.Replace(request, " ", " "+n.URL, 1), body, headers...)
}

// Want fails the test unless the response has the status.
func (r Response) Want(status int) Response {
	r.t.Helper()
	if r.Status != status {
		r.t.Fatalf("%.200s: got %d, want %d: %.500s", r.request, r.Status, status, r.Body)
	}
	return r
}

// WantProblem fails the test unless the response is a well-formed refusal whose detail holds the words.
func (r Response) WantProblem(status int, code, words string) {
	r.t.Helper()
	p := Decode[wire.Problem](r.Want(status))
	if p.Status != status || p.Code != code || p.Title == "" || !strings.Contains(p.Detail, words) {
		r.t.Errorf("%.200s: got %s, want %s with %q", r.request, r.Body, code, words)
	}
	if got := r.Header.Get("Content-Type"); got != "application/problem+json" {
		r.t.Errorf("%.200s: the Content-Type is %q", r.request, got)
	}
	seconds, _ := strconv.Atoi(r.Header.Get("Retry-After"))
	if want := status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable; want != (seconds >= 1) {
		r.t.Errorf("%.200s: a %d has Retry-After %q", r.request, status, r.Header.Get("Retry-After"))
	}
}

// Decode reads the response's JSON.
func Decode[T any](r Response) (v T) {
	r.t.Helper()
	if err := json.Unmarshal([]byte(r.Body), &v); err != nil {
		r.t.Fatalf("%.200s: %v in %.500s", r.request, err, r.Body)
	}
	return v
}

// Metric returns the value of a series, written as /metrics writes it, or 0 if there is none.
func (n *Node) Metric(series string, headers ...string) float64 {
	n.t.Helper()
	body := n.Do("GET /metrics", "", headers...).Want(http.StatusOK).Body
	found := regexp.MustCompile(`(?m)^` + regexp.QuoteMeta(series) + ` (\S+)$`).FindStringSubmatch(body)
	if found == nil {
		return 0
	}
	value, err := strconv.ParseFloat(found[1], 64)
	if err != nil {
		n.t.Fatal(err)
	}
	return value
}

// Connect returns a connection to the node's NATS, which is closed when the test ends.
func (n *Node) Connect(options ...nats.Option) *nats.Conn {
	n.t.Helper()
	nc, err := nats.Connect(n.NATSURL, append([]nats.Option{nats.MaxReconnects(-1), nats.ReconnectWait(retryEvery)}, options...)...)
	if err != nil {
		n.t.Fatal(err)
	}
	n.t.Cleanup(nc.Close)
	return nc
}
