package outflow

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

func storedPosition(t *testing.T) (*position, string) {
	t.Helper()
	sample, err := os.ReadFile("testdata/position-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	p, err := decodePosition(sample)
	if err != nil {
		t.Fatal(err)
	}
	return p, string(sample)
}

func TestAStoredPositionSaysWhatWasTaken(t *testing.T) {
	p, sample := storedPosition(t)
	for name, c := range map[string]struct {
		m     message
		taken bool
	}{
		"the last":               {message{seq: 20, time: p.Time, key: "b"}, true},
		"the next":               {message{seq: 21, time: p.Time, key: "b"}, false},
		"set aside":              {message{seq: 7, key: "b"}, false},
		"before its key's hold":  {message{seq: 11, key: "a"}, true},
		"held":                   {message{seq: 12, key: "a"}, false},
		"of a stream made later": {message{seq: 1, time: p.Time + 1, key: "b"}, false},
	} {
		if got := p.covers(&c.m); got != c.taken {
			t.Errorf("%s: taken is %v", name, got)
		}
	}
	if again, _ := json.Marshal(p); string(again) != sample || p.HoldFor != 6*time.Second {
		t.Errorf("it is written as %s", again)
	}
	if _, err := decodePosition([]byte(strings.Replace(sample, `"version":1`, `"version":2`, 1))); !errors.Is(err, errPositionFormat) {
		t.Errorf("a newer format was read with the error %v", err)
	}
}

func TestANewConsumerStartsNoLaterThanTheFirstMessageNotTaken(t *testing.T) {
	p, _ := storedPosition(t)
	before, after := time.Unix(0, p.Time-1), time.Unix(0, p.Time+1)
	for name, c := range map[string]struct {
		stream jetstream.StreamInfo
		start  uint64 // 0 for all
	}{
		"the same stream":  {jetstream.StreamInfo{State: jetstream.StreamState{Msgs: 30, LastSeq: 30, FirstTime: before}}, 3},
		"a shorter stream": {jetstream.StreamInfo{State: jetstream.StreamState{Msgs: 5, LastSeq: 5, FirstTime: before}}, 0},
		"a later stream":   {jetstream.StreamInfo{State: jetstream.StreamState{Msgs: 30, LastSeq: 30, FirstTime: after}}, 0},
		"a work queue": {jetstream.StreamInfo{
			Config: jetstream.StreamConfig{Retention: jetstream.WorkQueuePolicy}, State: jetstream.StreamState{Msgs: 9, LastSeq: 30, FirstTime: before},
		}, 0},
	} {
		var config jetstream.ConsumerConfig
		p.resume(&config, &c.stream)
		if config.OptStartSeq != c.start || (config.DeliverPolicy == jetstream.DeliverAllPolicy) != (c.start == 0) {
			t.Errorf("%s: starts with %v at %d", name, config.DeliverPolicy, config.OptStartSeq)
		}
	}
}
