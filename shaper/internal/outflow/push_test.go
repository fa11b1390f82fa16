package outflow

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

// A script is a queue that hands out jobs as fast as they are pulled, and notes their settlements.
type script struct {
	Jobs
	mu      sync.Mutex
	left    int
	settled []queue.Settlement
	refuse  func(queue.Settlement) (refusal, err error)
}

func (s *script) Pull(ctx context.Context, pull durable.Pull) ([]queue.Job, error) {
	jobs := make([]queue.Job, min(s.left, pull.Max))
	if s.left -= len(jobs); len(jobs) == 0 {
		<-ctx.Done()
		return nil, ctx.Err()
	}
	for i := range jobs {
		jobs[i] = queue.Job{ID: "id", Lease: "lease", LeaseFor: 3 * time.Second}
	}
	return jobs, nil
}

func (s *script) Settle(_ context.Context, all ...queue.Settlement) ([]error, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.refuse != nil {
		if refusal, err := s.refuse(all[0]); refusal != nil || err != nil {
			return []error{refusal}, err
		}
	}
	s.settled = append(s.settled, all...)
	return []error{nil}, nil
}

type answer func(*http.Request) (*http.Response, error)

func (a answer) RoundTrip(r *http.Request) (*http.Response, error) { return a(r) }

func status(code int, body string, header ...string) answer {
	return func(*http.Request) (*http.Response, error) {
		h := http.Header{}
		for i := 0; i < len(header); i += 2 {
			h.Set(header[i], header[i+1])
		}
		return &http.Response{StatusCode: code, Header: h, Body: io.NopCloser(strings.NewReader(body))}, nil
	}
}

func slowly(d time.Duration, a answer) answer {
	return func(r *http.Request) (*http.Response, error) {
		if !wake.Sleep(r.Context(), d) {
			return nil, r.Context().Err()
		}
		return a(r)
	}
}

// pushFor runs a webhook for a simulated time, and returns the settlements and the log.
func pushFor(t *testing.T, d time.Duration, s *script, a answer) ([]queue.Settlement, string) {
	t.Helper()
	var log bytes.Buffer
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), d)
		defer cancel()
		u, _ := url.Parse("http://user:hunter2@receiver.invalid/hooks/T0KEN?sig=s3cret")
		cfg := queue.DefaultConfig()
		cfg.MaxBody, cfg.MaxInFlight = 100, 10
		w := Webhook{URL: u, Transport: a, Headers: http.Header{"X-Api-Key": {"Bearer sk-live"}}}
		w.Run(ctx, Queue{Name: "q", Config: cfg, Jobs: s, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	})
	if len(s.settled) == 0 {
		t.Fatal("nothing was settled")
	}
	return s.settled, log.String()
}

func TestEachAnswerHasItsOutcome(t *testing.T) {
	const done, retry, fail, throttled = queue.OutcomeDone, queue.OutcomeRetry, queue.OutcomeFail, queue.OutcomeThrottled
	const up, busy, failed, down = queue.DownstreamUp, queue.DownstreamBusy, queue.DownstreamFailed, queue.DownstreamDown
	asking := func(text string, more ...string) answer { return status(429, "", append(more, "Retry-After", text)...) }
	for name, c := range map[string]struct {
		answer     answer
		outcome    queue.Outcome
		downstream queue.Downstream
		after      time.Duration
	}{
		"200":                {status(200, ""), done, up, 0},
		"204":                {status(204, ""), done, up, 0},
		"a redirect":         {status(307, "", "Location", "/elsewhere"), fail, up, 0},
		"404":                {status(404, ""), fail, up, 0},
		"408":                {status(408, ""), retry, failed, 0},
		"500":                {status(500, "", "Retry-After", "9"), retry, failed, 0},
		"502":                {status(502, ""), retry, down, 0},
		"503":                {status(503, ""), retry, down, 0},
		"503 that asks":      {status(503, "", "Retry-After", "7"), throttled, busy, 7 * time.Second},
		"429":                {status(429, ""), throttled, busy, 0},
		"seconds":            {asking("120"), throttled, busy, 2 * time.Minute},
		"a fraction":         {asking("1.5"), throttled, busy, 1500 * time.Millisecond},
		"a day":              {asking("86400"), throttled, busy, 24 * time.Hour},
		"past the cap":       {asking(strings.Repeat("9", 400)), throttled, busy, 24 * time.Hour},
		"a date":             {asking("Sat, 01 Jan 2000 00:10:00 GMT"), throttled, busy, 10 * time.Minute},
		"by another clock":   {asking("Sun, 02 Jan 2000 00:10:00 GMT", "Date", "Sun, 02 Jan 2000 00:09:00 GMT"), throttled, busy, time.Minute},
		"a date that passed": {asking("Fri, 31 Dec 1999 00:00:00 GMT"), throttled, busy, 0},
		"junk":               {asking("soon"), throttled, busy, 0},
		"negative":           {asking("-5"), throttled, busy, 0},
		"dots":               {asking("1.2.3"), throttled, busy, 0},
		"a timeout":          {slowly(time.Hour, nil), retry, failed, 0},
		"a broken line":      {func(*http.Request) (*http.Response, error) { return nil, io.EOF }, retry, failed, 0},
	} {
		t.Run(name, func(t *testing.T) {
			settled, _ := pushFor(t, time.Minute, &script{left: 1}, c.answer)
			if s := final(settled); s.Outcome != c.outcome || s.Downstream != c.downstream || s.After != c.after || s.Validate() != nil {
				t.Errorf("got %+v, want %+v", s, c)
			}
		})
	}
}

func TestAResponseThatIsNotWholeIsMarked(t *testing.T) {
	broken := func(*http.Request) (*http.Response, error) {
		return &http.Response{StatusCode: http.StatusOK, Body: io.NopCloser(io.MultiReader(strings.NewReader("abc"), iotest.ErrReader(io.ErrUnexpectedEOF)))}, nil
	}
	for _, c := range []struct {
		answer answer
		kept   int
		mark   string
	}{
		{status(200, strings.Repeat("x", 100)), 100, ""},
		{status(200, strings.Repeat("x", 101)), 100, "the response was cut after 100 bytes"},
		{broken, 3, "the response was cut after 3 bytes"},
	} {
		settled, _ := pushFor(t, time.Second, &script{left: 1}, c.answer)
		if s := settled[0]; s.Outcome != queue.OutcomeDone || len(s.Result) != c.kept || s.Error != c.mark {
			t.Errorf("got %+v, want %d bytes and %q", s, c.kept, c.mark)
		}
	}
}

func TestAnErrorPageGivesNoCredentialAway(t *testing.T) {
	settled, log := pushFor(t, time.Second, &script{left: 1}, status(404, "Cannot POST /hooks/T0KEN as hunter2 with s3cret and sk-live"))
	const want = "Cannot POST [hidden] as [hidden] with [hidden] and [hidden]"
	if !strings.Contains(settled[0].Error, want) || !strings.Contains(log, "404 Not Found") || strings.Contains(log, "Cannot POST") {
		t.Errorf("the error is %q, and the log %q", settled[0].Error, log)
	}
}

func TestALeaseIsExtendedPastASlowResponse(t *testing.T) {
	settled, _ := pushFor(t, time.Minute, &script{left: 1}, slowly(10500*time.Millisecond, status(200, "")))
	if len(settled) != 11 || settled[9].Outcome != queue.OutcomeExtend || settled[10].Outcome != queue.OutcomeDone {
		t.Errorf("got %+v, want an extension each second and then done", settled)
	}
}

func TestASettlementWaitsOutTheQueue(t *testing.T) {
	tries := 0
	settled, _ := pushFor(t, time.Minute, &script{left: 1, refuse: func(s queue.Settlement) (_, _ error) {
		if s.Outcome == queue.OutcomeDone {
			tries++
		}
		if tries < 20 {
			return nil, queue.ErrUnavailable
		}
		return nil, nil
	}}, status(200, ""))
	if final(settled).Outcome != queue.OutcomeDone || tries != 20 {
		t.Errorf("got %+v", settled)
	}
}

func TestALostLeaseEndsItsRequest(t *testing.T) {
	var lasted time.Duration
	pushFor(t, time.Minute, &script{left: 1, refuse: func(s queue.Settlement) (_, _ error) {
		if s.Outcome == queue.OutcomeExtend {
			return queue.ErrLeaseLost, nil
		}
		return nil, nil
	}}, func(r *http.Request) (*http.Response, error) {
		began := time.Now()
		<-r.Context().Done()
		lasted = time.Since(began)
		return nil, errors.New("cancelled")
	})
	if lasted != time.Second {
		t.Errorf("the request lasted %v", lasted)
	}
}

func TestStoppingFinishesOrGivesBack(t *testing.T) {
	for takes, want := range map[time.Duration]queue.Outcome{4 * time.Second: queue.OutcomeDone, 20 * time.Second: queue.OutcomeRelease} {
		settled, _ := pushFor(t, 100*time.Millisecond, &script{left: 1}, slowly(takes, status(200, "")))
		if s := final(settled); s.Outcome != want || want == queue.OutcomeRelease && s.Downstream != 0 {
			t.Errorf("a request of %v was settled as %+v", takes, s)
		}
	}
}

func TestRequestsAreBoundedWhateverTheQueueHandsOut(t *testing.T) {
	s := &script{left: 5000}
	pushFor(t, 10*time.Second, s, slowly(time.Hour, nil))
	if taken := 5000 - s.left; taken != 10+maxPull {
		t.Errorf("%d jobs were taken at once", taken)
	}
}

// final passes over extensions, one of which may race with the end of its job.
func final(settled []queue.Settlement) queue.Settlement {
	for _, s := range settled {
		if s.Outcome != queue.OutcomeExtend {
			return s
		}
	}
	return queue.Settlement{}
}
