package streamlog

import (
	"context"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/natstest"
)

func TestADroppedRequestIsRepeatedWithoutWaitingForItsTimeout(t *testing.T) {
	t.Parallel()
	server, nc := startLossy(t)
	open(t, nc).write(1, 10)
	for _, subject := range []string{"$JS.API.STREAM.INFO.", "$JS.API.CONSUMER.CREATE.", "test.log."} {
		link := &lossyLink{prefix: subject, nth: 1}
		o := open(t, server.Connect(nats.SetCustomDialer(link)))
		if must(t, o.Append(t.Context(), o.frame(10))); link.sent.Load() == 0 {
			t.Errorf("nothing was sent to %s", subject)
		}
	}
}

func TestASlowAnswerIsStillWaitedFor(t *testing.T) {
	t.Parallel()
	got, err := insist(t.Context(), newLog(t, natstest.Start(t).Connect()), func(ctx context.Context) (string, error) {
		select {
		case <-time.After(3 * askAgain):
			return "slow", nil
		case <-ctx.Done():
			return "", ctx.Err()
		}
	})
	if got != "slow" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}
