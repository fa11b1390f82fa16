package workers

import (
	"context"
	"errors"
	"net/http"
	"runtime"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/sluice/sluice/queue"
)

// alone counts the submissions that had a request of their own.
type alone struct {
	*fake
	count int
}

func (a *alone) submit(_ context.Context, _ string, s *queue.Submission) (queue.Job, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.count++
	return queue.Job{ID: s.Key}, a.admit(*s)
}

// combining returns a client on one processor, where goroutines that start together are ready together.
func combining(t *testing.T) (*Client, *alone) {
	before := runtime.GOMAXPROCS(1)
	t.Cleanup(func() { runtime.GOMAXPROCS(before) })
	a := &alone{fake: newFake(t)}
	return &Client{transport: a, combiner: newCombiner()}, a
}

func submitTogether(c *Client, subs []queue.Submission, ctxOf func(i int) context.Context) []queue.Admission {
	got := make([]queue.Admission, len(subs))
	var calls sync.WaitGroup
	for i := range subs {
		calls.Go(func() { got[i].Job, got[i].Err = c.Submit(ctxOf(i), "q", subs[i]) })
	}
	calls.Wait()
	return got
}

func TestCallsMadeTogetherShareARequestAndEachHasItsOwnAnswer(t *testing.T) {
	const calls = 2500
	c, f := combining(t)
	refusal := func(i int) error { return []error{nil, nil, queue.ErrKeyFull}[i%3] }
	f.admit = func(s queue.Submission) error {
		i, _ := strconv.Atoi(s.Key)
		return refusal(i)
	}
	expectAdmissions(t, submitTogether(c, numbered(calls, 1), func(int) context.Context { return t.Context() }), calls, refusal)
	sent := f.count
	for _, jobs := range f.requests {
		sent += jobs
	}
	if requests := f.count + len(f.requests); sent != calls || requests > calls/5 {
		t.Errorf("%d calls sent %d jobs in %d requests", calls, sent, requests)
	}
	if len(c.combiner.forming) > 0 {
		t.Errorf("parties are left: %v", c.combiner.forming)
	}
}

func TestALoneCallAndALargeBodyHaveTheirOwnRequest(t *testing.T) {
	c, f := combining(t)
	for _, subs := range [][]queue.Submission{numbered(1, 1), numbered(10, maxCombinedBody+1)} {
		expectAdmissions(t, submitTogether(c, subs, func(int) context.Context { return t.Context() }), len(subs), func(int) error { return nil })
	}
	if f.count != 11 || len(f.requests) > 0 {
		t.Errorf("%d went alone, and the batches were %v", f.count, f.requests)
	}
}

func TestACallerThatLeavesTakesNoOtherAlong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, f := combining(t)
		answer := make(chan struct{})
		f.refuse = func(string) error { <-answer; return nil }
		p, _ := c.combiner.join("q", offer{queue.Submission{Key: "0"}, new(queue.Admission)})
		leaving, leave := context.WithCancel(t.Context())
		var left error
		go func() { _, left = c.Submit(leaving, "q", queue.Submission{Key: "1"}) }()
		synctest.Wait()
		c.combiner.gather("q", p)
		go c.send("q", p)
		leave()
		if synctest.Wait(); !errors.Is(left, context.Canceled) {
			t.Errorf("the caller that left has %v", left)
		}
		close(answer)
		if <-p.answered; p.offers[0].admission.Job.ID != "0" {
			t.Errorf("the caller that stayed has %+v", p.offers[0].admission)
		}
	})
}

func TestAFailedRequestFailsAllItsCalls(t *testing.T) {
	c, f := combining(t)
	f.refuse = func(string) error { return queue.ErrUnavailable }
	f.admit = func(queue.Submission) error { return queue.ErrUnavailable }
	expectAdmissions(t, submitTogether(c, numbered(50, 1), func(int) context.Context { return t.Context() }), 50, func(int) error { return queue.ErrUnavailable })
}

func TestRequestsAreNotSharedAcrossTokensOrOnACallersHTTPClient(t *testing.T) {
	own, err := NewHTTP("http://127.0.0.1:1", nil)
	must(t, err)
	other, err := own.WithToken("other")
	must(t, err)
	callers, err := NewHTTP("http://127.0.0.1:1", new(http.Client))
	must(t, err)
	if own.combiner == nil || other.combiner == nil || own.combiner == other.combiner || callers.combiner != nil {
		t.Errorf("the combiners are %p, %p and %p", own.combiner, other.combiner, callers.combiner)
	}
}
