package streamlog

import (
	"testing"

	"github.com/nats-io/nats.go"
)

func TestAReplayOutlivesALostPull(t *testing.T) {
	t.Parallel()
	server, nc := startLossy(t)
	frames := open(t, nc).write(40, 1<<19)
	for _, nth := range []int32{1, 2} {
		link := &lossyLink{prefix: "$JS.API.CONSUMER.MSG.NEXT.", nth: nth}
		open(t, server.Connect(nats.SetCustomDialer(link))).found(frames)
		if link.sent.Load() <= nth {
			t.Fatalf("pull %d was not lost", nth)
		}
	}
}
