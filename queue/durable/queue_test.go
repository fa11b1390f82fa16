package durable

import (
	"reflect"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

func TestAJobGoesThroughAndOutlivesItsOwners(t *testing.T) {
	t.Parallel()
	eitherStop(t, paced("10/s"), func(t *testing.T, r *rig, stop func()) {
		payload := queue.Payload{
			Body: []byte{0, 0xff, 'x'}, ContentType: "image/png", Traceparent: "00-ab-cd-01", Meta: map[string]string{"a": "b"},
		}
		accepted := r.submit(queue.Submission{Payload: payload, Key: "acme", Cost: 7, Priority: queue.High})
		equal(t, "state", accepted.State, queue.Queued)

		stop()
		r.open()
		j := r.next(time.Second)
		if j.ID != accepted.ID || j.Key != "acme" || j.Cost != 7 || j.Attempt != 1 || !reflect.DeepEqual(j.Payload, payload) {
			t.Fatalf("pulled %+v", j)
		}

		stop()
		r.open()
		r.must(r.report(queue.Settlement{Lease: j.Lease, Outcome: queue.OutcomeDone, Result: []byte("shipped")}))

		stop()
		r.open()
		j = r.job(j.ID)
		equal(t, "state", j.State, queue.Done)
		equal(t, "result", string(j.Result), "shipped")
		r.none(time.Minute)
	})
}
