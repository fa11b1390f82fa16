package streamlog

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"go.uber.org/goleak"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/queue/internal/record"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// An owner is a log with the frames that it would write.
type owner struct {
	*Log
	t      *testing.T
	writer *record.Writer
	read   []record.Frame
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got the error %v, want %v", err, want)
	}
}

func newLog(t *testing.T, nc *nats.Conn) *Log {
	t.Helper()
	l, err := New(nc, "test", strings.ReplaceAll(t.Name(), "/", "-"), 0)
	must(t, err)
	t.Cleanup(l.Close)
	return l
}

// open reads the log that is named after the test.
func open(t *testing.T, nc *nats.Conn) *owner {
	t.Helper()
	o := &owner{Log: newLog(t, nc), t: t}
	last, err := o.Replay(t.Context(), func(f record.Frame) error {
		o.read = append(o.read, f)
		return nil
	})
	must(t, err)
	o.writer = record.NewWriter(last+1, o.FrameLimit())
	return o
}

func (o *owner) frame(size int) record.Frame {
	o.writer.Note(1, record.Result, make([]byte, size))
	f, _ := o.writer.Take(0, time.Now().UnixNano())
	return f
}

func (o *owner) write(n, size int) (frames []record.Frame) {
	o.t.Helper()
	for range n {
		f := o.frame(size)
		must(o.t, o.settle(f))
		frames = append(frames, f)
	}
	return frames
}

func (o *owner) found(want []record.Frame) {
	o.t.Helper()
	if !slices.EqualFunc(o.read, want, func(a, b record.Frame) bool { return a.Seq == b.Seq && bytes.Equal(a.Data, b.Data) }) {
		o.t.Fatalf("the %d frames read back are not the %d that were written", len(o.read), len(want))
	}
}

func TestOnRealServers(t *testing.T) {
	for name, replicas := range map[string]int{"one": 1, "three": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			start := natstest.Start
			if replicas == 3 {
				start = natstest.StartCluster
			}
			nc := start(t).Connect()
			t.Run("replicas", func(t *testing.T) {
				if got := open(t, nc).stream.CachedInfo().Config.Replicas; got != replicas {
					t.Fatalf("got %d replicas, want %d", got, replicas)
				}
			})
			for name, test := range map[string]func(*testing.T, *nats.Conn){
				"large_log": testALargeLogIsReadBack, "purge": testPurge, "landed": testAnAppendThatLandedUnheardIsFound,
				"fence": testALaterOwnerFencesAnEarlierOne, "fence_cleaned": testTheFenceHoldsOnceItsFrameIsPurged,
				"rivals": testOneOfTwoRivalsWins, "claim": testAnOwnerThatWasOutrunClaimsTheLog,
				"tampering": testTamperingIsNoticed, "codes": testTheCodeOfAFencedPublish,
			} {
				t.Run(name, func(t *testing.T) { test(t, nc) })
			}
		})
	}
}

func testALargeLogIsReadBack(t *testing.T, nc *nats.Conn) {
	o := open(t, nc)
	overhead := len(o.write(1, 1<<15)[0].Data) - 1<<15
	o = open(t, nc)
	frames := slices.Concat(o.read, o.write(24, o.FrameLimit()-overhead), o.write(2_000, 100))
	open(t, nc).found(frames)

	largest := frames[1]
	direct, err := o.Read(t.Context(), largest.Seq)
	must(t, err)
	fromLeader, err := o.readFromLeader(t.Context(), largest.Seq)
	must(t, err)
	if len(largest.Data) != o.FrameLimit() || !bytes.Equal(direct.Data, largest.Data) || !bytes.Equal(fromLeader.Data, largest.Data) {
		t.Fatal("a frame of the largest size was not read back")
	}
}

func testPurge(t *testing.T, nc *nats.Conn) {
	o := open(t, nc)
	frames := o.write(5, 10)
	must(t, o.Purge(t.Context(), 0))
	must(t, o.Purge(t.Context(), 1))
	open(t, nc).found(frames)
	must(t, o.Purge(t.Context(), 4))
	_, err := o.readFromLeader(t.Context(), 3)
	is(t, err, ErrNotFound)
	_, err = o.Read(t.Context(), 6)
	is(t, err, ErrNotFound)
	frames = append(frames, o.write(1, 10)...)
	open(t, nc).found(frames[3:])
}

func testTamperingIsNoticed(t *testing.T, nc *nats.Conn) {
	o := open(t, nc)
	o.write(2, 10)
	_, err := o.js.Publish(t.Context(), o.subject, []byte("a stranger's"))
	must(t, err)
	next := o.frame(10)
	is(t, o.settle(next), ErrDiverged)

	must(t, o.stream.Purge(t.Context()))
	is(t, o.settle(next), ErrDiverged)
	_, err = o.Replay(t.Context(), func(record.Frame) error { return nil })
	if _, unreadable := errors.AsType[*record.UnreadableError](err); !unreadable {
		t.Fatalf("an emptied stream was read with the error %v", err)
	}

	must(t, o.js.DeleteStream(t.Context(), o.name))
	is(t, o.settle(next), ErrDiverged)
}

func TestAStreamWithADangerousSettingIsRefused(t *testing.T) {
	nc := natstest.Start(t).Connect()
	for saying, change := range map[string]func(*jetstream.StreamConfig){
		"one subject":   func(c *jetstream.StreamConfig) { c.Subjects = append(c.Subjects, "more") },
		"memory":        func(c *jetstream.StreamConfig) { c.Storage = jetstream.MemoryStorage },
		"retention":     func(c *jetstream.StreamConfig) { c.Retention = jetstream.InterestPolicy },
		"max_age":       func(c *jetstream.StreamConfig) { c.MaxAge = time.Hour },
		"discards":      func(c *jetstream.StreamConfig) { c.Discard, c.MaxBytes = jetstream.DiscardOld, 1<<20 },
		"old messages":  func(c *jetstream.StreamConfig) { c.MaxMsgsPerSubject = 10 },
		"before it has": func(c *jetstream.StreamConfig) { c.PersistMode = jetstream.AsyncPersistMode },
		"no_ack":        func(c *jetstream.StreamConfig) { c.NoAck = true },
		"purges":        func(c *jetstream.StreamConfig) { c.DenyPurge = true },
		"other streams": func(c *jetstream.StreamConfig) { c.Sources = []*jetstream.StreamSource{{Name: "OTHER"}} },
		"max_msg_size":  func(c *jetstream.StreamConfig) { c.MaxMsgSize = 1000 },
	} {
		l := newLog(t, nc)
		config := l.config()
		change(&config)
		_, err := l.js.CreateStream(t.Context(), config)
		must(t, err)
		if _, err := l.Replay(t.Context(), nil); err == nil || !strings.Contains(err.Error(), saying) {
			t.Errorf("got the error %v, want one saying %q", err, saying)
		}
		must(t, l.js.DeleteStream(t.Context(), l.name))
	}
}

func TestStoredKeepsToItsNamespace(t *testing.T) {
	nc := natstest.Start(t).Connect()
	for _, name := range [][2]string{{"a", "z"}, {"a", "b_c"}, {"a_b", "c"}} {
		l, err := New(nc, name[0], name[1], 0)
		must(t, err)
		must(t, l.open(t.Context()))
	}
	names, err := Stored(t.Context(), nc, "a")
	must(t, err)
	if want := []string{"b_c", "z"}; !slices.Equal(names, want) {
		t.Fatalf("got %q, want %q", names, want)
	}
}
