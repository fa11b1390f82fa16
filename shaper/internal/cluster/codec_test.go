package cluster

import (
	"os"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/cluster/roster"
)

// A sample has one of each message.
type sample struct {
	Beat     roster.Message
	Submit   request[[]queue.Submission]
	Admitted response[[]admission]
	Pull     durable.Pull
	Settle   []queue.Settlement
	Page     durable.Page
	Keys     listing[queue.KeyStatus]
	Pause    pausing
	Override overriding
	Scope    queue.Scope
	Status   response[queue.Status]
}

func sampleV1() sample {
	payload := queue.Payload{Body: []byte{0xff}, ContentType: "a/b", Traceparent: "t", Meta: map[string]string{"m": "v"}}
	rate, at := algorithms.Rate{N: 5, Period: time.Minute}, time.Unix(1e9, 1).UTC()
	return sample{
		Beat: roster.Message{Beat: true, Sent: 1, Wall: 2, Revision: 3, Ask: true, Gone: true, Report: &roster.Report{
			Name: "n", Config: "c", Joined: true, Leaving: true, Queues: map[string]roster.Entry{"q": {Held: true, Serving: true, Problem: "p"}},
		}},
		Submit: request[[]queue.Submission]{Queue: "q", Method: submitMethod.name, In: []queue.Submission{{
			Payload: payload, Key: "k", Cost: 2, Priority: queue.Low, Deferrable: new(false), Delay: 3, TTL: 4, IdempotencyKey: "i",
		}}},
		Admitted: response[[]admission]{Out: []admission{{Error: queue.ErrUnavailable.Withf("why")}, {Job: &queue.Job{
			ID: "id", Seq: 1, Queue: "q", Key: "k", State: queue.Dead, Cost: 2, Priority: queue.High, Deferrable: true, Attempt: 3, Duplicate: true,
			Position: 4, ETA: at, CreatedAt: at, Lease: "l", LeaseFor: 5, Payload: payload, Result: []byte("r"), LastError: "e",
		}}}},
		Pull:     durable.Pull{Max: 1, Wait: 2, MaxBytes: 3},
		Settle:   []queue.Settlement{{Lease: "l", Outcome: queue.OutcomeRetry, After: 1, Result: []byte("r"), Error: "e"}},
		Page:     durable.Page{Key: new(""), State: queue.Parked, Cursor: "c", Limit: 1},
		Keys:     listing[queue.KeyStatus]{Items: []queue.KeyStatus{{Key: "k", Rate: rate, Weight: 0.5, RestingUntil: at}}, Cursor: "c"},
		Pause:    pausing{Target: queue.Target{Key: new("k")}, Paused: true},
		Override: overriding{Override: queue.Override{Rate: rate, Burst: 1, CostRate: rate, Weight: 2}, Reset: true},
		Scope:    queue.Scope{IDs: []string{}, Key: new("k"), State: queue.Queued},
		Status:   response[queue.Status]{Out: queue.Status{Name: "q", Counts: queue.Counts{Dead: 1}, Rate: rate}, Error: errClosed, Missed: true},
	}
}

// testdata/v1.cbor is what a release sends. Every later release of the protocol's version 1 must read it whole.
func TestTheMessagesOfAnEarlierReleaseAreUnderstood(t *testing.T) {
	var got sample
	same(t, strictly.Unmarshal(must(os.ReadFile("testdata/v1.cbor")), &got), nil)
	same(t, got, sampleV1())
	got = sample{}
	same(t, strictly.Unmarshal(encode(sampleV1()), &got), nil)
	same(t, got, sampleV1())
	for _, name := range []string{"submit", "pull", "settle", "await", "job", "cancel", "repeats", "jobs", "keys", "pause", "override", "purge", "replay", "status"} {
		if handlers[name] == nil {
			t.Errorf("the method %s is gone", name)
		}
	}
}
