package gateway

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
)

func TestARequestPassesAsItWasSentButForItsCleanedPath(t *testing.T) {
	const text = `routes:
  - {match: {path: /own/}, upstream: UPSTREAM/base/, preserve_host: false}
  - {match: {path: /}, upstream: UPSTREAM}`
	r := start(t, text, echo("X-Mine", "X-Hop", "Accept-Encoding"), 0)
	got := r.do("PUT /x/../a//b%2Fc/?q=1;2&z=%zz", "body", "Host: shop.example", "X-Mine: 1", "X-Hop: 1", "Connection: X-Hop", "Accept-Encoding: br")
	if want := "PUT /a/b%2Fc/?q=1;2&z=%zz shop.example [1] [] [br] body"; got.Body != want {
		t.Errorf("got %q, want %q", got.Body, want)
	}
	if got, want := r.do("GET /../own/x", "").Body, "GET /base/own/x "+r.upstream.Listener.Addr().String(); !strings.HasPrefix(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestOnlyATrustedProxyIsBelievedAboutTheClient(t *testing.T) {
	for trusted, want := range map[string]string{
		"[]":          "[127.0.0.1] [shop.example] [http] [] []",
		"[127.0.0.1]": "[192.0.2.7, 127.0.0.1] [front.example] [https] [192.0.2.7] [for=192.0.2.7]",
	} {
		r := start(t, open+"\ntrusted_proxies: "+trusted, echo("X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-Ip", "Forwarded"), 0)
		got := r.do("GET /", "", "Host: shop.example", "X-Forwarded-For: 192.0.2.7", "X-Forwarded-Host: front.example",
			"X-Forwarded-Proto: https", "X-Real-IP: 192.0.2.7", "Forwarded: for=192.0.2.7")
		if !strings.Contains(got.Body, want) {
			t.Errorf("trusting %s: got %q, want %q", trusted, got.Body, want)
		}
	}
}

func TestRefusals(t *testing.T) {
	const text = `
limits: {api: {rate: 2/day}}
trusted_proxies: [127.0.0.0/8]
routes:
  - match: {method: GET, path: "/orders/{id}"}
    upstream: UPSTREAM
    limits: [{limit: api, key: [ip]}]
    allow_ips: [192.0.2.1]
    deny_ips: [192.0.2.66]
  - {match: {path: /elsewhere}}`
	var reached atomic.Int32
	r := start(t, text, func(http.ResponseWriter, *http.Request) { reached.Add(1) }, 0)
	if got := r.do("GET /orders/1", "", "X-Forwarded-For: 192.0.2.7").Want(http.StatusOK).Header.Get("X-RateLimit-Remaining"); got != "1" {
		t.Errorf("remaining is %q", got)
	}
	r.do("HEAD //orders/%31/", "", "X-Forwarded-For: 192.0.2.7:4711").Want(http.StatusOK)
	r.do("GET /orders/1", "", "X-Forwarded-For: 192.0.2.1, 192.0.2.7").WantProblem(http.StatusTooManyRequests, "rate_limited", "api")
	r.do("GET /orders/1", "", "X-Forwarded-For: 192.0.2.8").Want(http.StatusOK)
	for range 3 {
		r.do("GET /orders/1", "", "X-Forwarded-For: 192.0.2.1").Want(http.StatusOK)
	}
	r.do("GET /orders/1", "", "X-Forwarded-For: 192.0.2.66").WantProblem(http.StatusForbidden, "forbidden", "address")
	r.do("GET /orders/..%2Fx", "").WantProblem(http.StatusBadRequest, "invalid_request", "different ways")
	for _, request := range []string{"POST /orders/1", "GET /ORDERS/1", "GET /elsewhere", "GET /_sluice", "GET /_sluice/x"} {
		r.do(request, "").WantProblem(http.StatusNotFound, "unknown_route", "no route")
	}
	if reached.Load() != 6 {
		t.Errorf("%d requests reached the upstream, want 6", reached.Load())
	}
}

func TestALimitOnAGroupAndOneOnARoute(t *testing.T) {
	for _, limits := range []string{"[{limit: group}, {limit: one}]", "[{limit: one}, {limit: group}]"} {
		r := start(t, `
limits: {group: {rate: 10/day}, one: {rate: 3/day}}
routes:
  - {match: {path: /a}, upstream: UPSTREAM, limits: `+limits+`}
  - {match: {path: /}, upstream: UPSTREAM, limits: [{limit: group}]}`, echo(), 0)
		passed := map[string]int{}
		for path := range strings.FieldsSeq(strings.Repeat("/a ", 5) + strings.Repeat("/b ", 10)) {
			if r.do("GET "+path, "").Status == http.StatusOK {
				passed[path]++
			}
		}
		if passed["/a"] != 3 || passed["/b"] != 7 {
			t.Errorf("with %s: %v passed, want 3 and 7", limits, passed)
		}
	}
}

func TestAHeldClientThatHangsUpIsNotForwarded(t *testing.T) {
	const text = `
limits: {api: {rate: 1/h}}
routes: [{match: {path: /}, upstream: UPSTREAM, limits: [{limit: api}], on_limit: hold, max_hold: 2h}]`
	var reached atomic.Int32
	r := start(t, text, func(http.ResponseWriter, *http.Request) { reached.Add(1) }, 0)
	r.do("GET /", "").Want(http.StatusOK)
	for _, request := range []string{
		"GET / HTTP/1.1\r\nHost: x\r\n\r\n",
		"POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 200000\r\n\r\n" + strings.Repeat("x", 200000),
		"POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nx\r\n0\r\n\r\n",
		"POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nhalf",
	} {
		c := r.dial(request)
		r.awaitHeld("/", 1)
		_ = c.Close()
		r.awaitHeld("/", 0)
	}
	if reached.Load() != 1 {
		t.Errorf("%d requests reached the upstream, want 1", reached.Load())
	}
}

func TestAHeldRequestKeepsItsBody(t *testing.T) {
	r := start(t, `
limits: {api: {rate: 10/s, burst: 1}}
routes: [{match: {path: /}, upstream: UPSTREAM, limits: [{limit: api}], on_limit: hold, max_hold: 1m}]`, echo(), 0)
	var clients []*client
	for i := range 3 {
		clients = append(clients, r.dial(fmt.Sprintf("POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\n\r\n%d", i)))
	}
	for i, c := range clients {
		if got, _ := io.ReadAll(c.response(http.StatusOK)); string(got) != fmt.Sprint("POST / x ", i) {
			t.Errorf("got %q", got)
		}
	}
}

func TestRoutesCanBeReplacedWithoutRefillingALimit(t *testing.T) {
	text := func(path string) string {
		return "limits: {api: {rate: 2/day}}\nroutes: [{match: {path: " + path + "}, upstream: UPSTREAM, limits: [{limit: api}]}]"
	}
	r := start(t, text("/old"), echo(), 0)
	r.do("GET /old", "").Want(http.StatusOK)
	r.SetRoutes(r.load(text("/new")).Gateway)
	r.do("GET /old", "").Want(http.StatusNotFound)
	r.do("GET /new", "").Want(http.StatusOK)
	r.do("GET /new", "").Want(http.StatusTooManyRequests)
}

func TestForwardAuthAsCaddyAndTraefikAsk(t *testing.T) {
	const text = `
limits: {api: {rate: 1/day}}
routes: [{match: {method: POST, host: shop.example, path: /orders}, limits: [{limit: api, key: [ip, "query:u"]}]}]
`
	r := start(t, text+"trusted_proxies: [127.0.0.1]", echo(), 0)
	ask := func(method, uri, client string) sluicetest.Response {
		// Caddy leaves the original query on its own request.
		return r.do("GET /_sluice/auth?u=x", "", "X-Forwarded-Method: "+method, "X-Forwarded-Uri: "+uri,
			"X-Forwarded-Host: Shop.example:443", "X-Forwarded-For: "+client)
	}
	ask("POST", "/orders?u=a", "192.0.2.7").Want(http.StatusOK)
	ask("POST", "//x/../orders/?u=a#b", "192.0.2.7").WantProblem(http.StatusTooManyRequests, "rate_limited", "api")
	ask("POST", "/ORDERS?u=a", "192.0.2.7").Want(http.StatusTooManyRequests)
	ask("POST", "/orders?u=b", "192.0.2.7").Want(http.StatusOK)
	ask("POST", "/orders?u=a", "192.0.2.8").Want(http.StatusOK)
	ask("GET", "/orders?u=a", "192.0.2.7").Want(http.StatusOK)
	ask("POST", "orders", "192.0.2.7").WantProblem(http.StatusBadRequest, "invalid_request", "not a path")
	r.do("GET /_sluice/auth", "").WantProblem(http.StatusBadRequest, "invalid_request", "X-Forwarded-Method")

	r.SetRoutes(r.load(text).Gateway)
	ask("GET", "/", "192.0.2.7").WantProblem(http.StatusForbidden, "forbidden", "127.0.0.1 is not among trusted_proxies")
}
