package natsapi

import (
	"bytes"
	"log/slog"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/shaper/internal/service"
)

func TestAPanicCostsOneRequestAndHoldsNothing(t *testing.T) {
	conn, svc := natstest.Start(t).Connect(), service.New()
	svc.SetQueues([]*service.Queue{{Name: "q"}}) // with no queue behind it and no limiter, so every handler panics
	api, err := Start(conn, conn, "ns", svc, func(string, string) bool { return true }, slog.New(slog.DiscardHandler), prometheus.NewRegistry())
	if err != nil {
		t.Fatal(err)
	}
	for range 2 { // the second finds the lane and the subscriptions still at work
		for subject, request := range map[string]string{
			"ns.submit.q": "x", "ns.batch.q": `{"jobs": [{}]}`, "ns.pull.q": "{}",
			"ns.settle.q": `{"settlements": [{"lease": "x", "outcome": "done"}]}`, "ns.check": `{"checks": [{"limit": "l"}]}`,
		} {
			reply, err := conn.Request(subject, []byte(request), time.Minute)
			if err != nil || !bytes.Contains(reply.Data, []byte(errPanicked.Detail)) {
				t.Fatalf("%s: got %+v, %v", subject, reply, err)
			}
		}
	}
	api.Close()
	if used := svc.Buffers.Used(); used != 0 {
		t.Errorf("%d bytes are still reserved", used)
	}
}
