package gateway

import (
	"io"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/sluice/sluice/shaper/internal/connections"
)

func TestALackOfConnectionsIsNotBlamedOnTheUpstream(t *testing.T) {
	arrived := make(chan struct{}, 100)
	r := start(t, open, func(_ http.ResponseWriter, r *http.Request) {
		arrived <- struct{}{}
		<-r.Context().Done()
	}, 0)
	r.DialWithin(connections.New(connections.Options{FileLimit: func() int { return 64 }, Logger: slog.New(slog.DiscardHandler)}))
	const room = 9 // of the 16 connections that so low a limit leaves
	for range room {
		r.dial("GET / HTTP/1.1\r\nHost: x\r\n\r\n")
		<-arrived
	}
	r.do("GET /", "").WantProblem(http.StatusServiceUnavailable, "unavailable", "9 upstream connections open, which is the limit")
}

func TestAStalledBodyIsToldHowLongItWasGiven(t *testing.T) {
	r := start(t, open, echo(), brief)
	body, _ := io.ReadAll(r.dial("POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nhalf").response(http.StatusRequestTimeout))
	if !strings.Contains(string(body), "nothing of it came for "+brief.String()) {
		t.Errorf("got %s", body)
	}
}
