package streams_test

import (
	"errors"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/streams"
)

func TestAReplicaThatKnowsOfNoLeaderIsNotBelieved(t *testing.T) {
	nc := natstest.Start(t).Connect()
	// The domain has no server, so these are the only answers, and they come in this order.
	answers := map[string][]string{
		"INFO.led": {
			`{"config": {"num_replicas": 3}, "state": {"last_seq": 139}, "cluster": {}}`,
			`{"config": {"num_replicas": 3}, "state": {"last_seq": 140}, "cluster": {"leader": "b"}}`,
		},
		"INFO.unled":  {`{"config": {"num_replicas": 3}, "state": {"last_seq": 139}, "cluster": {}}`},
		"MSG.GET.led": {`{"error": {"code": 503, "err_code": 10008}}`, `{"message": {"seq": 140, "data": "eA=="}}`},
		"PURGE.led":   {`{"error": {"code": 503, "err_code": 10008}}`, `{"success": true}`},
	}
	for request, texts := range answers {
		_, err := nc.Subscribe("$JS.mock.API.STREAM."+request, func(msg *nats.Msg) {
			for _, text := range texts {
				_ = msg.Respond([]byte(text))
			}
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	js, err := jetstream.NewWithDomain(nc, "mock")
	if err != nil {
		t.Fatal(err)
	}
	if info, err := streams.InfoFromLeader(t.Context(), js, "led", false); err != nil || info.State.LastSeq != 140 {
		t.Errorf("the stream is %+v: %v", info, err)
	}
	if _, err := streams.InfoFromLeader(t.Context(), js, "unled", false); !errors.Is(err, streams.ErrNoLeader) {
		t.Errorf("a stream with no leader gives %v", err)
	}
	if msg, err := streams.GetFromLeader(t.Context(), js, "led", streams.Query{Seq: 140}); err != nil || string(msg.Data) != "x" {
		t.Errorf("the message is %+v: %v", msg, err)
	}
	if err := streams.PurgeBefore(t.Context(), js, "led", 5); err != nil {
		t.Errorf("the purge gives %v", err)
	}
}
