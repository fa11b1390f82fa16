package outflow

import (
	"reflect"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/queue"
)

func TestAProducerCannotForgeAMessagesHeaders(t *testing.T) {
	for meta, want := range map[string]nats.Header{
		`{"Order-ID": ["a", "b"]}`: {"Order-ID": {"a", "b"}},
		`{"nats-rollup": ["all"], "Sluice-Key": ["other"], "Status": ["503"]}`:           {},
		`{"a": ["b\r\nNats-Rollup: all"], "c: d\r\ne": ["f"], "": ["g"], "kept": ["h"]}`: {"kept": {"h"}},
		`not JSON`: {},
	} {
		job := queue.Job{Payload: queue.Payload{Meta: map[string]string{metaHeaders: meta}}}
		if got := sourceHeaders(&job); !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %v, want %v", meta, got, want)
		}
	}
}
