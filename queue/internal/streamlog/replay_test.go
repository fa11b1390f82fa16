package streamlog

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue/internal/record"
)

// openIn reads the named log of a store.
func openIn(t *testing.T, s *Store, name string) (*owner, error) {
	o := &owner{Log: s.Log(name), t: t}
	t.Cleanup(o.Close)
	last, err := o.Replay(t.Context(), func(f record.Frame) error {
		o.read = append(o.read, f)
		return nil
	})
	o.writer = record.NewWriter(last+1, o.FrameLimit())
	return o, err
}

func mustOpenIn(t *testing.T, s *Store, name string) *owner {
	t.Helper()
	o, err := openIn(t, s, name)
	must(t, err)
	return o
}

func newStore(t *testing.T, server *natstest.Cluster, domain string) *Store {
	t.Helper()
	s, err := NewStore(server.Connect(), Options{Namespace: "test", Domain: domain})
	must(t, err)
	return s
}

func (o *owner) edit(change func(*jetstream.StreamConfig)) {
	o.t.Helper()
	config := o.stream.CachedInfo().Config
	change(&config)
	_, err := o.js.UpdateStream(o.t.Context(), config)
	must(o.t, err)
}

func TestALogIsReadBackWhateverLimitsItsConsumers(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		config  string
		largest int
		prepare func(*owner)
	}{
		"max_request_batch": {config: "jetstream {limits {max_request_batch: 7, max_ack_pending: 3}}"},
		"max_payload":       {config: "max_payload: 8MB", largest: 8*units.MiB - units.KiB},
		"no_memory":         {config: natstest.Account("max_mem: 0, max_ack_pending: 1")},
		"consumer_limits": {prepare: func(o *owner) {
			o.edit(func(c *jetstream.StreamConfig) {
				c.ConsumerLimits = jetstream.StreamConsumerLimits{InactiveThreshold: time.Second, MaxAckPending: 1}
			})
		}},
		"max_consumers": {config: natstest.Account("max_consumers: 1"), prepare: func(o *owner) {
			_, err := o.stream.CreateConsumer(o.t.Context(), jetstream.ConsumerConfig{Durable: "other"})
			must(o.t, err)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			nc := natstest.Start(t, natstest.Config(t, c.config)).Connect()
			o := open(t, nc)
			frames := append(o.write(100, 100), o.write(2, max(c.largest, 900_000))...)
			frames = append(frames, o.write(20, 50_000)...)
			if c.prepare != nil {
				c.prepare(o)
			}
			open(t, nc).found(frames)

			must(t, o.stream.DeleteMsg(t.Context(), frames[len(frames)-1].Seq))
			_, err := newLog(t, nc).Replay(t.Context(), func(record.Frame) error { return nil })
			if _, unreadable := errors.AsType[*record.UnreadableError](err); !unreadable {
				t.Errorf("without its newest frame, the log was read with the error %v", err)
			}
		})
	}
}

func TestReadingManyLogsAtOnceOverrunsNoConnection(t *testing.T) {
	t.Parallel()
	server := natstest.Start(t, natstest.Config(t, "max_pending: 3MB"))
	writing, reading := newStore(t, server, ""), newStore(t, server, "")
	written := make([][]record.Frame, 16)
	for i := range written {
		written[i] = mustOpenIn(t, writing, fmt.Sprint("q", i)).write(16, 200_000)
	}
	var readers sync.WaitGroup
	for i, frames := range written {
		readers.Go(func() {
			o, err := openIn(t, reading, fmt.Sprint("q", i))
			if err != nil || len(o.read) != len(frames) {
				t.Errorf("read %d frames back: %v", len(o.read), err)
			}
			for _, f := range o.read {
				readers.Go(func() {
					if _, err := o.Read(t.Context(), f.Seq); err != nil {
						t.Error(err)
					}
				})
			}
		})
	}
	readers.Wait()
	if dropped := server.SlowConsumers(); dropped != 0 {
		t.Errorf("the server dropped %d connections", dropped)
	}
}

func TestReplaysThatAreStuckHoldUpNoOther(t *testing.T) {
	t.Parallel()
	s := newStore(t, natstest.Start(t), "")
	var stuck, ended sync.WaitGroup
	defer ended.Wait()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	for i := range cap(s.replays.first) {
		o := mustOpenIn(t, s, fmt.Sprint("q", i))
		o.write(1, 10)
		stuck.Add(1)
		ended.Go(func() {
			_, err := o.Replay(ctx, func(record.Frame) error {
				stuck.Done()
				<-ctx.Done()
				return ctx.Err()
			})
			if !errors.Is(err, context.Canceled) {
				t.Errorf("a stuck replay ended with %v", err)
			}
		})
	}
	stuck.Wait()
	mustOpenIn(t, s, "small")
}

func TestASmallLogDoesNotWaitForTheTurnsOfLargeOnes(t *testing.T) {
	t.Parallel()
	s := newStore(t, natstest.Start(t), "")
	large, small := mustOpenIn(t, s, "large"), mustOpenIn(t, s, "small").write(3, 100)
	large.write(7, 900_000)
	for range cap(s.replays.later) {
		s.replays.later <- struct{}{} // as other large logs would
	}
	visited, done := make(chan struct{}, 7), make(chan error)
	go func() {
		_, err := large.Replay(t.Context(), func(record.Frame) error {
			visited <- struct{}{}
			return nil
		})
		done <- err
	}()
	for range turnBytes/900_000 + 1 {
		<-visited
	}
	mustOpenIn(t, s, "small").found(small)
	if len(visited) > 0 {
		t.Error("the large log was read on without a turn")
	}
	<-s.replays.later
	must(t, <-done)
}

func TestAReadThatIsNeverAnsweredGivesItsBytesToTheOthers(t *testing.T) {
	t.Parallel()
	b := newReadBudget(natstest.Start(t).Connect())
	for range 2 {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		defer cancel()
		release, err := b.acquire(ctx, maxReading)
		must(t, err)
		defer release()
	}
}

func TestLogsBeyondABurstOpenAtAPace(t *testing.T) {
	var pace openPace
	now := time.Now()
	for range openBurst {
		if wait := pace.book(now); wait != 0 {
			t.Fatalf("a log within the burst waits %v", wait)
		}
	}
	if first, second := pace.book(now), pace.book(now); first != openEvery || second != 2*openEvery {
		t.Errorf("the next two wait %v and %v", first, second)
	}
	if wait := pace.book(now.Add(3 * openEvery)); wait != 0 {
		t.Errorf("one that comes later waits %v", wait)
	}
}
