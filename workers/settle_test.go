package workers

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func TestSettlementsGatherDuringARequest(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.settleDelay = time.Second
		f.add(4)
		stop := f.consume(ConsumeOptions{}, working(100*time.Millisecond))
		time.Sleep(time.Second)
		must(t, stop())
		f.expect("1.1s done 1", "2.1s done 2", "2.1s done 3", "2.1s done 4")
	})
}

func TestAResultIsCopied(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.settleDelay = time.Second
		f.add(3)
		buffer := make([]byte, 1)
		must(t, f.consume(ConsumeOptions{}, func(_ context.Context, job *queue.Job) ([]byte, error) {
			copy(buffer, job.ID)
			return buffer, nil
		})())
		if got := string(f.stored[1].Result); got != "2" {
			t.Errorf("job 2 has the result %q", got)
		}
	})
}

func TestPullingStopsWhileTooMuchIsUnsent(t *testing.T) {
	for size, want := range map[int]int{0: maxUnsent, 12 * units.MiB: 4} {
		bubble(t, func(t *testing.T, f *fake) {
			f.settleDelay = time.Hour
			f.add(maxUnsent + 10)
			stop := f.consume(ConsumeOptions{}, returning(make([]byte, size), nil))
			if len(f.pulls) != want {
				t.Errorf("%d pulls with results of %d bytes, want %d", len(f.pulls), size, want)
			}
			if stop() == nil {
				t.Error("the drain reported nothing left")
			}
		})
	}
}

func TestSettlementsOutlastAnOutage(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.downUntil(wire.VerbSettle, 20*time.Second)
		f.add(maxUnsent + 10)
		stop := f.consume(ConsumeOptions{Concurrency: 2}, returning(nil, nil))
		time.Sleep(20*time.Second + maxBackoff)
		must(t, stop())
		if len(f.stored) != maxUnsent+10 {
			t.Errorf("%d stored, want each once", len(f.stored))
		}
	})
}

func TestOnlyTheUnavailableSettlementIsRepeated(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.judge = func(s queue.Settlement) error {
			if s.Lease == "1" && f.now() < time.Second {
				return queue.ErrUnavailable
			}
			return nil
		}
		f.add(2)
		must(t, f.consume(ConsumeOptions{}, returning(nil, nil))())
		if len(f.stored) != 2 || f.stored[0].Lease != "2" || f.stored[1].Lease != "1" {
			t.Errorf("stored %+v", f.stored)
		}
	})
}

func TestASettlementIsGivenUpOnceItsLeaseHasLapsed(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		var last time.Duration
		f.judge = func(s queue.Settlement) error {
			if s.Outcome == queue.OutcomeExtend {
				return nil
			}
			last = f.now()
			return queue.ErrUnavailable
		}
		f.add(1)
		stop := f.consume(ConsumeOptions{}, working(15*time.Second))
		time.Sleep(time.Hour)
		must(t, stop())
		if lapses := 10*time.Second + testLease; last < lapses || last > lapses+maxBackoff || f.timesLogged("given up") != 1 {
			t.Errorf("last tried at %s, want just after %s; log:\n%s", last, lapses, &f.logged)
		}
	})
}

func TestSettlementsAreSplitBySize(t *testing.T) {
	for _, claimed := range []int{10_000, wire.MaxRequestBytes} {
		bubble(t, func(t *testing.T, f *fake) {
			f.limit, f.trueLimit, f.settleDelay = claimed, 10_000, time.Millisecond
			f.add(20)
			must(t, f.consume(ConsumeOptions{}, returning(make([]byte, 2000), nil))())
			failed := slices.ContainsFunc(f.stored, func(s stored) bool { return s.Outcome != queue.OutcomeDone })
			if len(f.stored) != 20 || failed || slices.Max(f.requests) < 2 {
				t.Errorf("%d stored in requests of %v; one failed: %t", len(f.stored), f.requests, failed)
			}
		})
	}
}

func TestAResultThatIsTooLargeFailsItsJob(t *testing.T) {
	for name, limit := range map[string]func(*fake){
		"for the transport": func(f *fake) { f.limit = 4000 },
		"for the queue": func(f *fake) {
			f.judge = func(s queue.Settlement) error {
				if len(s.Result) > 4000 {
					return queue.ErrBodyTooLarge
				}
				return nil
			}
		},
	} {
		bubble(t, func(t *testing.T, f *fake) {
			limit(f)
			f.add(1)
			must(t, f.consume(ConsumeOptions{}, returning(bytes.Repeat([]byte("x"), 5000), nil))())
			f.expect("0s fail 1")
			if text := f.stored[0].Error; !strings.Contains(text, "result of 5000 bytes is too large") {
				t.Errorf("%s: the error is %q", name, text)
			}
		})
	}
}

func TestAnErrorThatIsTooLargeKeepsItsOutcome(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.limit = 1000
		f.add(1)
		must(t, f.consume(ConsumeOptions{}, returning(nil, errors.New(strings.Repeat("x", 2000))))())
		f.expect("0s retry 1")
	})
}

func TestAConsumerThatCannotSettleStops(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.refuse = func(verb string) error {
			if verb == wire.VerbSettle {
				return queue.ErrInvalid
			}
			return nil
		}
		f.add(1)
		stop := f.consume(ConsumeOptions{}, returning(nil, nil))
		if err := stop(); !errors.Is(err, queue.ErrInvalid) {
			t.Errorf("got %v", err)
		}
	})
}

func TestLeasesAreExtendedWhileAHandlerRuns(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.add(1)
		stop := f.consume(ConsumeOptions{}, working(35*time.Second))
		time.Sleep(time.Hour)
		must(t, stop())
		f.expect("10s extend 1", "20s extend 1", "30s extend 1", "35s done 1")
	})
}

func TestAFailedExtensionIsNotRepeatedAfterTheEnd(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.settleDelay = 2 * time.Second
		f.downUntil(wire.VerbSettle, 13*time.Second)
		f.add(1)
		stop := f.consume(ConsumeOptions{}, working(11*time.Second))
		time.Sleep(time.Hour)
		must(t, stop())
		if len(f.stored) != 1 || f.stored[0].Outcome != queue.OutcomeDone {
			t.Errorf("stored %+v, want only done", f.stored)
		}
	})
}

func TestALostLeaseCancelsItsHandler(t *testing.T) {
	bubble(t, func(t *testing.T, f *fake) {
		f.downUntil(wire.VerbSettle, time.Minute)
		f.judge = func(queue.Settlement) error { return queue.ErrLeaseLost }
		f.add(1)
		var cause error
		stop := f.consume(ConsumeOptions{}, func(ctx context.Context, _ *queue.Job) ([]byte, error) {
			<-ctx.Done()
			cause = context.Cause(ctx)
			return nil, cause
		})
		time.Sleep(time.Minute + maxBackoff)
		must(t, stop())
		if !errors.Is(cause, queue.ErrLeaseLost) || len(f.requests) != 1 {
			t.Errorf("the cause is %v, after %d requests", cause, len(f.requests))
		}
	})
}
