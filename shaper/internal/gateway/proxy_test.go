package gateway

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
)

// brief is a patience that tests can wait out.
const brief = 200 * time.Millisecond

func TestStreamsPassBothWaysAtOnce(t *testing.T) {
	r := start(t, open, func(w http.ResponseWriter, r *http.Request) {
		control := http.NewResponseController(w)
		_ = control.EnableFullDuplex()
		for lines := bufio.NewScanner(r.Body); lines.Scan(); {
			fmt.Fprintln(w, strings.ToUpper(lines.Text()))
			_ = control.Flush()
		}
	}, 0)
	c := r.dial("POST / HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n2\r\na\n\r\n")
	body := c.response(http.StatusOK)
	wantLine(t, body, "A")
	c.send("2\r\nb\n\r\n0\r\n\r\n")
	wantLine(t, body, "B")
}

func TestAQuietStreamOutlastsThePatience(t *testing.T) {
	r := start(t, open, func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		fmt.Fprintln(w, "first")
		_ = http.NewResponseController(w).Flush()
		time.Sleep(2500 * time.Millisecond)
		fmt.Fprintln(w, "second")
	}, time.Second)
	h2 := httptest.NewUnstartedServer(r.Gateway)
	h2.EnableHTTP2 = true
	h2.StartTLS()
	t.Cleanup(h2.Close)
	for name, server := range map[string]*httptest.Server{"HTTP1": r.server, "HTTP2": h2} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			response, err := server.Client().Post(server.URL, "text/plain", strings.NewReader("subscribe"))
			if err != nil {
				t.Fatal(err)
			}
			defer response.Body.Close()
			if got, err := io.ReadAll(response.Body); err != nil || string(got) != "first\nsecond\n" {
				t.Errorf("got %q, %v", got, err)
			}
		})
	}
}

func TestAWebSocketPassesAndItsHandshakeIsLimited(t *testing.T) {
	const text = "limits: {api: {rate: 1/day}}\nroutes: [{match: {path: /}, upstream: UPSTREAM, limits: [{limit: api}]}]"
	r := start(t, text, func(w http.ResponseWriter, r *http.Request) {
		conn, buffered, err := http.NewResponseController(w).Hijack()
		if err != nil {
			t.Error(err)
			return
		}
		defer conn.Close()
		fmt.Fprintf(conn, "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: %s\r\n\r\n", r.Header.Get("Upgrade"))
		_, _ = io.Copy(conn, buffered)
	}, brief)
	const handshake = "GET / HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n"
	c := r.dial(handshake)
	c.response(http.StatusSwitchingProtocols)
	for _, message := range []string{"one", "two"} {
		time.Sleep(brief * 3 / 2)
		c.send(message + "\n")
		wantLine(t, c.in, message)
	}
	r.dial(handshake).response(http.StatusTooManyRequests)
}

func TestAnOfferOfHTTP2IsNotPassedOn(t *testing.T) {
	r := start(t, open, echo("Upgrade"), 0)
	if got := r.do("GET /", "", "Connection: Upgrade", "Upgrade: h2c").Want(http.StatusOK).Body; !strings.HasSuffix(got, " [] ") {
		t.Errorf("got %q", got)
	}
}

func TestAnUpstreamThatGivesNoResponse(t *testing.T) {
	r := start(t, "routes: [{match: {path: /}, upstream: UPSTREAM, timeout: 50ms}]", func(_ http.ResponseWriter, r *http.Request) {
		<-r.Context().Done()
	}, 0)
	r.do("GET /", "").WantProblem(http.StatusGatewayTimeout, "gateway_timeout", "50ms")
	r.upstream.Close()
	r.do("POST /", "body").WantProblem(http.StatusBadGateway, "bad_gateway", "cannot be reached")
}

func TestAClientThatStopsSendingIsTimedOut(t *testing.T) {
	r := start(t, `
limits: {api: {rate: 1/h}}
routes:
  - {match: {path: /held}, upstream: UPSTREAM, limits: [{limit: api}], on_limit: hold, max_hold: 2h}
  - {match: {path: /open}, upstream: UPSTREAM}`, echo(), brief)
	r.do("GET /held", "").Want(http.StatusOK)
	for path, status := range map[string]int{"/open": http.StatusRequestTimeout, "/held": http.StatusRequestTimeout, "/none": http.StatusNotFound} {
		c := r.dial("POST " + path + " HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nhalf")
		c.response(status)
		if _, err := io.Copy(io.Discard, c.in); err != nil {
			t.Errorf("%s: the connection stays open: %v", path, err)
		}
	}
}

func TestAClientThatStopsReadingIsTimedOut(t *testing.T) {
	ended := make(chan struct{})
	r := start(t, open, func(w http.ResponseWriter, _ *http.Request) {
		defer close(ended)
		for chunk, err := make([]byte, 1<<16), error(nil); err == nil; {
			_, err = w.Write(chunk)
		}
	}, brief)
	r.dial("GET / HTTP/1.1\r\nHost: x\r\n\r\n")
	select {
	case <-ended:
	case <-time.After(sluicetest.Patience):
		t.Error("the upstream is still kept writing")
	}
}
