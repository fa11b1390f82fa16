package workers

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func TestPullsAskForTheFreeSlots(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.add(2)
		stop := f.consume(ConsumeOptions{Concurrency: 3}, working(5*time.Second))
		time.Sleep(time.Second)
		f.add(1)
		time.Sleep(time.Second)
		if want := []int{3, 1}; !slices.Equal(f.pulls, want) {
			t.Errorf("pulled %v, want %v and nothing while every slot is busy", f.pulls, want)
		}
		must(t, stop())
		if len(f.stored) != 3 || f.stored[1].at != 5*time.Second || f.stored[2].at != 6*time.Second {
			t.Errorf("handlers did not start on arrival: %+v", f.stored)
		}
	})
}

func TestOneAtATimeWithNoDelayByDefault(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.add(3)
		stop := f.consume(ConsumeOptions{}, working(time.Second))
		time.Sleep(3 * time.Second)
		must(t, stop())
		f.expect("1s done 1", "2s done 2", "3s done 3")
	})
}

func TestRequestsHoldAtMostMaxBatch(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.settleDelay = time.Second
		f.add(2500)
		must(t, f.consume(ConsumeOptions{Concurrency: 2500}, working(time.Second))())
		if slices.Max(f.pulls) != wire.MaxBatch || slices.Max(f.requests) != wire.MaxBatch || len(f.stored) != 2500 {
			t.Errorf("pulls %v, settle requests %v, %d stored", f.pulls, f.requests, len(f.stored))
		}
	})
}

func TestOutcomes(t *testing.T) {
	boom := errors.New("boom")
	type want = queue.Settlement
	tests := map[string]struct {
		handler Handler
		want    want
	}{
		"done":        {returning([]byte{0xff, 0}, nil), want{Outcome: queue.OutcomeDone, Result: []byte{0xff, 0}}},
		"plain error": {returning([]byte("ignored"), boom), want{Outcome: queue.OutcomeRetry, Error: "boom"}},
		"wrapped fail": {
			returning(nil, fmt.Errorf("step 2: %w", Fail(boom))), want{Outcome: queue.OutcomeFail, Error: "step 2: boom"},
		},
		"fail of nil": {returning(nil, Fail(nil)), want{Outcome: queue.OutcomeFail, Error: "the handler chose the outcome fail"}},
		"retry after": {returning(nil, RetryAfter(time.Hour, boom)), want{Outcome: queue.OutcomeRetry, After: time.Hour, Error: "boom"}},
		"past delay":  {returning(nil, RetryAfter(-time.Hour, boom)), want{Outcome: queue.OutcomeRetry, Error: "boom"}},
		"endless rest": {
			returning(nil, Throttled(1<<62, boom)), want{Outcome: queue.OutcomeThrottled, After: units.MaxDuration, Error: "boom"},
		},
		"own cancellation": {returning(nil, context.Canceled), want{Outcome: queue.OutcomeRetry, Error: "context canceled"}},
		"long text": {
			returning(nil, errors.New(strings.Repeat("€", 2000))), want{Outcome: queue.OutcomeRetry, Error: strings.Repeat("€", 1365)},
		},
		"job changed": {
			func(_ context.Context, job *queue.Job) ([]byte, error) { *job = queue.Job{}; return nil, nil },
			want{Outcome: queue.OutcomeDone},
		},
		"panic": {
			func(context.Context, *queue.Job) ([]byte, error) { panic(boom) },
			want{Outcome: queue.OutcomeRetry, Error: "panic: boom"},
		},
		"goexit": {
			func(context.Context, *queue.Job) ([]byte, error) { runtime.Goexit(); return nil, nil },
			want{Outcome: queue.OutcomeRetry, Error: "the handler called runtime.Goexit"},
		},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(t *testing.T, f *fake) {
				f.add(2)
				must(t, f.consume(ConsumeOptions{}, test.handler)())
				test.want.Lease = "1"
				if len(f.stored) != 2 || !reflect.DeepEqual(f.stored[0].Settlement, test.want) {
					t.Errorf("stored %+v, want two like %+v", f.stored, test.want)
				}
				if got, want := f.timesLogged("consume_test.go") > 0, name == "panic" || name == "goexit"; got != want {
					t.Errorf("a stack was logged: %t, want %t", got, want)
				}
			})
		})
	}
}

func TestChosenOutcomesKeepTheirCause(t *testing.T) {
	if err := Throttled(time.Second, queue.ErrKeyFull); !errors.Is(err, queue.ErrKeyFull) {
		t.Errorf("%v does not match its cause", err)
	}
}

func TestPullsOutlastAnOutage(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.downUntil(wire.VerbPull, 100*time.Second)
		f.add(1)
		stop := f.consume(ConsumeOptions{}, working(0))
		time.Sleep(100*time.Second + maxBackoff)
		must(t, stop())
		if len(f.stored) != 1 || len(f.pulls) > 110 {
			t.Errorf("%d stored after %d pulls", len(f.stored), len(f.pulls))
		}
		if f.timesLogged("is unavailable") != 4 || f.timesLogged("available again") != 1 {
			t.Errorf("want a warning every 30s and one recovery, got:\n%s", &f.logged)
		}
	})
}

func TestALastingRefusalEndsConsumeAfterADrain(t *testing.T) {
	for _, refusal := range []error{queue.ErrUnknownQueue, queue.ErrInvalid} {
		bubble(t, func(t *testing.T, f *fake) {
			f.add(1)
			f.refuse = func(verb string) error {
				if verb == wire.VerbPull && len(f.due) == 0 {
					return refusal
				}
				return nil
			}
			err := (&Client{transport: f}).Consume(t.Context(), "q", working(time.Second), ConsumeOptions{Concurrency: 2})
			if !errors.Is(err, refusal) {
				t.Errorf("got %v, want %v", err, refusal)
			}
			f.expect("1s done 1")
		})
	}
}

func TestConsumeChecksItsArguments(t *testing.T) {
	c := &Client{}
	for field, err := range map[string]error{
		"queue":        c.Consume(t.Context(), "a.>", working(0), ConsumeOptions{}),
		"handler":      c.Consume(t.Context(), "q", nil, ConsumeOptions{}),
		"Concurrency":  c.Consume(t.Context(), "q", working(0), ConsumeOptions{Concurrency: -1}),
		"DrainTimeout": c.Consume(t.Context(), "q", working(0), ConsumeOptions{DrainTimeout: -1}),
	} {
		if !errors.Is(err, queue.ErrInvalid) || !strings.Contains(err.Error(), field) {
			t.Errorf("%s: got %v", field, err)
		}
	}
}
