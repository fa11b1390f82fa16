package workers

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const testLease = 30 * time.Second

// A fake is a Sluice in memory, for use in a synctest bubble. Job n has the id
// and the lease "n". Set the first group of fields before it is used.
type fake struct {
	transport // nil: Submit is tested on the real transports

	limit       int                          // what maxBytes claims
	trueLimit   int                          // what is enforced
	pullDelay   time.Duration                // between leasing jobs and the answer's arrival
	settleDelay time.Duration                // between a request and its effect
	refuse      func(verb string) error      // a whole request
	judge       func(queue.Settlement) error // one settlement
	admit       func(queue.Submission) error // one submission

	t     *testing.T
	began time.Time
	due   chan string

	mu       sync.Mutex
	added    int
	pulls    []int // the max of each
	requests []int // the length of each batch or settle request that was not refused
	stored   []stored
	logged   bytes.Buffer
}

type stored struct {
	at time.Duration
	queue.Settlement
}

func newFake(t *testing.T) *fake {
	return &fake{
		t: t, began: time.Now(), due: make(chan string, 10_000), limit: wire.MaxRequestBytes, trueLimit: wire.MaxRequestBytes,
		refuse: func(string) error { return nil },
		judge:  func(queue.Settlement) error { return nil },
		admit:  func(queue.Submission) error { return nil },
	}
}

func (f *fake) now() time.Duration { return time.Since(f.began) }

func (f *fake) add(n int) {
	for range n {
		f.added++
		f.due <- strconv.Itoa(f.added)
	}
}

// downUntil refuses a verb as unavailable until the given time.
func (f *fake) downUntil(verb string, until time.Duration) {
	f.refuse = func(v string) error {
		if v == verb && f.now() < until {
			return queue.ErrUnavailable
		}
		return nil
	}
}

func (f *fake) maxBytes() int                  { return f.limit }
func (f *fake) where(verb, name string) string { return verb + "." + name }
func (f *fake) newPuller(string) puller        { return f }
func (f *fake) wait() time.Duration            { return time.Minute }
func (f *fake) close()                         {}

func (f *fake) pull(ctx context.Context, data []byte) ([]byte, error) {
	most, wait, err := parse[wire.PullRequest](f.t, data).Parse()
	if err != nil {
		f.t.Error(err)
	}
	f.mu.Lock()
	f.pulls = append(f.pulls, most)
	f.mu.Unlock()
	if err := f.refuse(wire.VerbPull); err != nil {
		return wire.Marshal(wire.Refuse(err))
	}
	var jobs []queue.Job
	select {
	case id := <-f.due:
		jobs = append(jobs, leased(id))
	case <-time.After(wait):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for len(jobs) < most && len(f.due) > 0 {
		jobs = append(jobs, leased(<-f.due))
	}
	time.Sleep(f.pullDelay)
	return wire.Marshal(wire.PullResponse{Jobs: wire.JobsOf(jobs)})
}

func leased(id string) queue.Job {
	return queue.Job{ID: id, State: queue.Active, Lease: id, LeaseFor: testLease}
}

func (f *fake) call(ctx context.Context, verb, _ string, data []byte) ([]byte, error) {
	if len(data) > min(f.limit, f.trueLimit) {
		return nil, queue.ErrBodyTooLarge
	}
	if f.settleDelay > 0 {
		select {
		case <-time.After(f.settleDelay):
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	if err := f.refuse(verb); err != nil {
		return wire.Marshal(wire.Refuse(err))
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if verb == wire.VerbBatch {
		return wire.Marshal(f.batch(parse[wire.BatchRequest](f.t, data)))
	}
	return wire.Marshal(f.settle(parse[wire.SettleRequest](f.t, data)))
}

// batch gives each job its own key as its id.
func (f *fake) batch(request wire.BatchRequest) (response wire.BatchResponse) {
	f.requests = append(f.requests, len(request.Jobs))
	for _, in := range request.Jobs {
		s, err := in.Parse()
		if err == nil {
			err = f.admit(s)
		}
		result := wire.Admission{Refused: wire.Refuse(err)}
		if err == nil {
			result.Job = wire.JobOf(&queue.Job{ID: s.Key, State: queue.Queued})
		}
		response.Results = append(response.Results, result)
	}
	return response
}

func (f *fake) settle(request wire.SettleRequest) (response wire.SettleResponse) {
	f.requests = append(f.requests, len(request.Settlements))
	for _, in := range request.Settlements {
		s, err := in.Parse()
		if err != nil || s.Validate() != nil {
			f.t.Errorf("invalid settlement %+v", in)
		}
		if err = f.judge(s); err == nil {
			f.stored = append(f.stored, stored{f.now(), s})
		}
		response.Results = append(response.Results, wire.Settled{OK: err == nil, Refused: wire.Refuse(err)})
	}
	return response
}

func parse[T wire.PullRequest | wire.BatchRequest | wire.SettleRequest](t *testing.T, data []byte) (request T) {
	if err := wire.ParseRequest(data, &request); err != nil {
		t.Error(err)
	}
	return request
}

// consume starts a consumer, and returns a function that stops it and waits.
func (f *fake) consume(opts ConsumeOptions, h Handler) (stop func() error) {
	ctx, cancel := context.WithCancel(context.WithValue(f.t.Context(), testKey{}, "kept"))
	opts.Logger = slog.New(slog.NewTextHandler(&f.logged, nil))
	done := make(chan error, 1)
	go func() { done <- (&Client{transport: f}).Consume(ctx, "q", h, opts) }()
	synctest.Wait()
	return func() error {
		synctest.Wait()
		cancel()
		return <-done
	}
}

type testKey struct{}

// expect compares the stored settlements, each written as "10s extend 1".
func (f *fake) expect(want ...string) {
	f.t.Helper()
	var got []string
	for _, s := range f.stored {
		got = append(got, fmt.Sprint(s.at, " ", s.Outcome, " ", s.Lease))
	}
	if !slices.Equal(got, want) {
		f.t.Errorf("stored %q, want %q", got, want)
	}
}

func (f *fake) timesLogged(text string) int { return strings.Count(f.logged.String(), text) }

// bubble runs a test in simulated time. It fails if a goroutine is left behind.
func bubble(t *testing.T, test func(t *testing.T, f *fake)) {
	synctest.Test(t, func(t *testing.T) { test(t, newFake(t)) })
}

// working returns a handler that takes d, unless it is cancelled.
func working(d time.Duration) Handler {
	return func(ctx context.Context, _ *queue.Job) ([]byte, error) {
		select {
		case <-time.After(d):
			return nil, nil
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func returning(result []byte, err error) Handler {
	return func(context.Context, *queue.Job) ([]byte, error) { return result, err }
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
