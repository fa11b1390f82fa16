package streamlog

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/queue/internal/record"
)

// settle appends f until the stream shows which way it went, as an owner must.
func (o *owner) settle(f record.Frame) error {
	for deadline := time.Now().Add(20 * time.Second); ; {
		err := o.Append(o.t.Context(), f)
		if err == nil || errors.Is(err, ErrFenced) || errors.Is(err, ErrDiverged) || time.Now().After(deadline) {
			return err
		}
	}
}

// sendUnheard sends f as an append whose acknowledgement is lost.
func (o *owner) sendUnheard(f record.Frame) {
	o.t.Helper()
	must(o.t, o.nc.PublishMsg(&nats.Msg{
		Subject: o.subject, Data: f.Data, Header: nats.Header{jetstream.ExpectedLastSeqHeader: {fmt.Sprint(f.Seq - 1)}},
	}))
}

// With replicas, the repeat arrives while the first is still on its way.
func testAnAppendThatLandedUnheardIsFound(t *testing.T, nc *nats.Conn) {
	o := open(t, nc)
	var frames []record.Frame
	for range 100 {
		f := o.frame(10)
		o.sendUnheard(f)
		must(t, o.settle(f))
		frames = append(frames, f)
	}
	open(t, nc).found(frames)
}

func testALaterOwnerFencesAnEarlierOne(t *testing.T, nc *nats.Conn) {
	earlier := open(t, nc)
	for range 20 {
		earlier.write(1, 10)
		later := open(t, nc)
		epoch := later.frame(10)
		later.sendUnheard(epoch)
		is(t, earlier.settle(earlier.frame(10)), ErrFenced)
		must(t, later.settle(epoch))
		earlier = later
	}
}

func testTheFenceHoldsOnceItsFrameIsPurged(t *testing.T, nc *nats.Conn) {
	earlier := open(t, nc)
	earlier.write(1, 10)
	later := open(t, nc)
	later.write(5, 10)
	must(t, later.Purge(t.Context(), 5))
	is(t, earlier.settle(earlier.frame(10)), ErrFenced)
}

func testOneOfTwoRivalsWins(t *testing.T, nc *nats.Conn) {
	winner, loser := open(t, nc), open(t, nc)
	winner.write(1, 10)
	is(t, loser.settle(loser.frame(20)), ErrFenced)
	winner.write(1, 10)
}

func testAnOwnerThatWasOutrunClaimsTheLog(t *testing.T, nc *nats.Conn) {
	earlier := open(t, nc)
	earlier.write(1, 10)
	later := open(t, nc)
	earlier.write(1, 10)
	is(t, later.settle(later.frame(10)), ErrDiverged)
	var err error
	for deadline := time.Now().Add(20 * time.Second); err == nil && time.Now().Before(deadline); {
		err = earlier.settle(earlier.frame(10))
	}
	is(t, err, ErrFenced)
	open(t, nc).write(1, 10)
}

// Append relies on this: a publish at a sequence that is taken gets 10071, also
// while the message that took it is still being replicated. Only a publish
// fenced by subject gets 10164 for that, which Append would try again.
func testTheCodeOfAFencedPublish(t *testing.T, nc *nats.Conn) {
	o := open(t, nc)
	codes := func(fence func(uint64) jetstream.PublishOpt, from uint64) map[jetstream.ErrorCode]int {
		seen := make(map[jetstream.ErrorCode]int)
		for last := from; last < from+50; last++ {
			first, err := o.js.PublishAsync(o.subject, nil, fence(last))
			must(t, err)
			_, err = o.js.Publish(t.Context(), o.subject, nil, fence(last))
			refusal, ok := errors.AsType[*jetstream.APIError](err)
			if !ok {
				t.Fatalf("the second publish after %d got the error %v", last, err)
			}
			seen[refusal.ErrorCode]++
			select {
			case <-first.Ok():
			case err := <-first.Err():
				t.Fatal(err)
			}
		}
		return seen
	}
	if seen := codes(jetstream.WithExpectLastSequence, 0); seen[10071] != 50 {
		t.Errorf("fenced by the stream's sequence: got the codes %v, want only 10071", seen)
	}
	replicated := o.stream.CachedInfo().Config.Replicas > 1
	if seen := codes(jetstream.WithExpectLastSequencePerSubject, 50); seen[10071]+seen[10164] != 50 || (seen[10164] > 0) != replicated {
		t.Errorf("fenced by the subject's sequence: got the codes %v, want 10164 only with replicas", seen)
	}
}
