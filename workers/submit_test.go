package workers

import (
	"errors"
	"slices"
	"strconv"
	"testing"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func numbered(n, size int) []queue.Submission {
	subs := make([]queue.Submission, n)
	for i := range subs {
		subs[i] = queue.Submission{Key: strconv.Itoa(i), Payload: queue.Payload{Body: make([]byte, size)}}
	}
	return subs
}

// expectAdmissions wants n admissions in order, each accepted unless refusal says otherwise.
func expectAdmissions(t *testing.T, got []queue.Admission, n int, refusal func(i int) error) {
	t.Helper()
	if len(got) != n {
		t.Fatalf("%d admissions, want %d", len(got), n)
	}
	for i, a := range got {
		if want := refusal(i); !errors.Is(a.Err, want) || want == nil && a.Job.ID != strconv.Itoa(i) {
			t.Fatalf("admission %d is job %q and %v, want the error %v", i, a.Job.ID, a.Err, want)
		}
	}
}

func TestBatchesAreSplitByCount(t *testing.T) {
	for n, want := range map[int][]int{0: nil, 1000: {1000}, 2001: {1000, 1000, 1}} {
		f := newFake(t)
		got, err := (&Client{transport: f}).SubmitBatch(t.Context(), "q", numbered(n, 1))
		must(t, err)
		expectAdmissions(t, got, n, func(int) error { return nil })
		if !slices.Equal(f.requests, want) {
			t.Errorf("%d jobs went as %v", n, f.requests)
		}
	}
}

func TestARefusalInABatchIsItsJobsAlone(t *testing.T) {
	for _, claimed := range []int{10_000, wire.MaxRequestBytes} {
		f := newFake(t)
		f.limit, f.trueLimit = claimed, 10_000
		f.admit = func(s queue.Submission) error {
			if s.Key == "9" {
				return queue.ErrKeyFull
			}
			return s.Validate()
		}
		subs := numbered(20, 2000)
		subs[1].Cost = -1
		subs[2].Meta = map[string]string{"Tenant": "a", "tenant": "b"}
		subs[3].Meta = map[string]string{"Tenant": "a"}
		subs[5].Body = make([]byte, 20_000)
		subs[6].Body = slices.Repeat([]byte("x"), 9900) // fits only as text, and only alone
		got, err := (&Client{transport: f}).SubmitBatch(t.Context(), "q", subs)
		must(t, err)
		want := map[int]error{1: queue.ErrInvalid, 2: queue.ErrInvalid, 5: queue.ErrBodyTooLarge, 9: queue.ErrKeyFull}
		expectAdmissions(t, got, 20, func(i int) error { return want[i] })
		if subs[3].Meta["Tenant"] != "a" {
			t.Errorf("the caller's meta became %v", subs[3].Meta)
		}
	}
}

func TestEarlierAdmissionsOutliveAFailedRequest(t *testing.T) {
	f := newFake(t)
	asked := 0
	f.refuse = func(string) error {
		if asked++; asked == 2 {
			return queue.ErrUnavailable
		}
		return nil
	}
	got, err := (&Client{transport: f}).SubmitBatch(t.Context(), "q", numbered(2500, 0))
	if !errors.Is(err, queue.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
	expectAdmissions(t, got, 2500, func(i int) error {
		if i < wire.MaxBatch {
			return nil
		}
		return queue.ErrUnavailable
	})
}

func TestWhatIsInvalidIsNotSent(t *testing.T) {
	c := &Client{}
	_, badName := c.Submit(t.Context(), "../q", queue.Submission{})
	_, badJob := c.Submit(t.Context(), "q", queue.Submission{Delay: -1})
	got, badBatch := c.SubmitBatch(t.Context(), "", numbered(2, 0))
	for _, err := range []error{badName, badJob, badBatch, got[1].Err} {
		if !errors.Is(err, queue.ErrInvalid) {
			t.Errorf("got %v", err)
		}
	}
}
