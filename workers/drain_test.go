package workers

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func TestAnIdleConsumerStopsAfterTheGrace(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		must(t, f.consume(ConsumeOptions{}, working(0))())
		if f.now() != pullGrace || len(f.pulls) != 1 {
			t.Errorf("stopped after %s and %d pulls", f.now(), len(f.pulls))
		}
	})
}

func TestJobsThatArriveDuringTheDrainAreReleased(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.pullDelay = 100 * time.Millisecond
		f.add(3)
		must(t, f.consume(ConsumeOptions{Concurrency: 2}, working(0))())
		f.expect("100ms release 1", "100ms release 2")
	})
}

func TestHandlersFinishDuringTheDrain(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.add(2)
		must(t, f.consume(ConsumeOptions{}, func(ctx context.Context, job *queue.Job) ([]byte, error) {
			if ctx.Value(testKey{}) != "kept" {
				t.Error("the context lost its values")
			}
			return working(29*time.Second)(ctx, job)
		})())
		f.expect("10s extend 1", "20s extend 1", "29s done 1")
	})
}

func TestHandlersAreCancelledAtTheDrainTimeout(t *testing.T) {
	for _, test := range []struct {
		err  error
		want string
	}{
		{context.Canceled, "release"},
		{errors.New("signal: killed"), "release"},
		{Fail(context.Canceled), "release"},
		{Fail(errors.New("no such account")), "fail"},
		{nil, "done"},
	} {
		bubble(t, func(t *testing.T, f *fake) {
			f.add(1)
			must(t, f.consume(ConsumeOptions{DrainTimeout: 3 * time.Second}, func(ctx context.Context, _ *queue.Job) ([]byte, error) {
				<-ctx.Done()
				return nil, test.err
			})())
			f.expect("3s " + test.want + " 1")
		})
	}
}

func TestAHandlerThatIgnoresItsContextIsLeftBehind(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.add(1)
		err := f.consume(ConsumeOptions{DrainTimeout: time.Second}, func(context.Context, *queue.Job) ([]byte, error) {
			time.Sleep(time.Minute)
			return nil, nil
		})()
		if err == nil || !strings.Contains(err.Error(), "1 with a handler still running") || f.now() != time.Second+cancelGrace {
			t.Errorf("got %v after %s", err, f.now())
		}
		time.Sleep(time.Hour)
		f.expect() // neither released while it runs, nor extended for ever
	})
}

func TestTheDrainReportsUnsentSettlements(t *testing.T) {
	for stopAt, want := range map[time.Duration]time.Duration{
		0:                pullGrace + flushTimeout,
		25 * time.Second: testLease + maxBackoff, // given up during the flush
	} {
		bubble(t, func(t *testing.T, f *fake) {
			f.downUntil(wire.VerbSettle, time.Hour)
			f.add(2)
			stop := f.consume(ConsumeOptions{}, returning(nil, nil))
			time.Sleep(stopAt)
			if err := stop(); err == nil || !strings.Contains(err.Error(), "2 with a settlement not stored") || f.now() > want {
				t.Errorf("got %v after %s", err, f.now())
			}
		})
	}
}
