package streamlog

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/queue/internal/record"
)

func TestAFullLogPurgesBeforeItAppends(t *testing.T) {
	t.Parallel()
	nc := natstest.Start(t).Connect()
	o := open(t, nc)
	frames := o.write(3, 1000)
	o.edit(func(c *jetstream.StreamConfig) { c.MaxMsgs = 3 })
	f := o.frame(1500)
	refusal := o.Append(t.Context(), f)
	is(t, refusal, ErrFull)
	is(t, o.PurgeAndAppend(t.Context(), 2, f, refusal), ErrNoGain)
	open(t, nc).found(frames)
	must(t, o.PurgeAndAppend(t.Context(), 3, f, refusal))
	open(t, nc).found([]record.Frame{frames[2], f})
}

// The sample is frame 4, to be appended once the frames before 3 are purged.
func TestAStoredPendingFrameIsAppendedByTheNextOwner(t *testing.T) {
	t.Parallel()
	sample, err := os.ReadFile("testdata/pending-v1.json")
	must(t, err)
	nc := natstest.Start(t).Connect()
	o := open(t, nc)
	o.write(3, 10)
	must(t, o.setPending(t.Context(), strings.Replace(string(sample), `"version":1`, `"version":2`, 1), 0))
	_, err = newLog(t, nc).Replay(t.Context(), nil)
	if _, unreadable := errors.AsType[*record.UnreadableError](err); !unreadable {
		t.Errorf("a newer format was read with the error %v", err)
	}

	must(t, o.setPending(t.Context(), string(sample), 0))
	next := open(t, nc)
	if len(next.read) != 2 || next.read[0].Seq != 3 || next.stream.CachedInfo().Config.Metadata[pendingKey] != "" {
		t.Fatalf("read %d frames from %+v", len(next.read), next.stream.CachedInfo())
	}
	_, err = next.read[1].Check()
	must(t, err)
}
