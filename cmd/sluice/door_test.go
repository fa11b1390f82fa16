package main

import (
	"errors"
	"net/http"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

const doors = `
queues:
  roomy: {rate: 1/s, limits: [two]}
  narrow: {rate: 1/s, capacity: 1, overflow: reject, limits: [two]}
  dripping: {rate: 1/s, limits: [drip]}
  pooled: {rate: 1/s, limits: [stretchy, everyone]}
limits:
  two: {algorithm: sliding_log, rate: 2/h}
  drip: {algorithm: leaky_bucket, rate: 1/h, burst: 2}
  stretchy: {rate: 1/h, elastic: {pool: everyone, up_to: 1000%}}
  everyone: {rate: 6/h}
`

// outcomes says in a word what became of each job.
func outcomes(admissions []queue.Admission) string {
	words := make([]string, len(admissions))
	for i, a := range admissions {
		if refusal, ok := errors.AsType[*queue.Error](a.Err); ok {
			words[i] = refusal.Code
		} else if words[i] = a.Job.State.String(); a.Job.Duplicate {
			words[i] = "duplicate"
		}
	}
	return strings.Join(words, " ")
}

func TestOnlyANewJobSpendsTheDoorsLimits(t *testing.T) {
	t.Parallel()
	type job = queue.Submission
	once, park := job{IdempotencyKey: "once"}, job{Deferrable: new(true)}
	conflict := job{IdempotencyKey: "once", Payload: queue.Payload{Body: []byte("other")}}
	tests := []struct {
		name, queue string
		jobs        []job
		want        string
		left        int64 // of the limit two
	}{
		{"plain", "roomy", []job{{}, {}, {}, {}}, "queued queued rate_limited rate_limited", 0},
		{"cost", "roomy", []job{{Cost: 3}, {}, {Cost: 2}, {}}, "cost_exceeds_limit queued rate_limited queued", 0},
		{"repeats", "roomy", []job{once, once, conflict}, "queued duplicate idempotency_conflict", 1},
		{"repeat when used up", "roomy", []job{once, {}, {}, once}, "queued queued rate_limited duplicate", 0},
		{"full", "narrow", []job{{}, {}, {}, {}, park, park}, "queued queue_full queue_full queue_full parked rate_limited", 0},
		{"leaky", "dripping", []job{{}, {}, {}}, "queued scheduled rate_limited", 2},
		{"pool", "pooled", []job{{}, {}, {}, {}}, "queued queued queued rate_limited", 2},
	}
	n := sluicetest.Start(t, doors)
	for way, client := range clientsOf(t, n) {
		for _, how := range []string{"singly", "in a batch"} {
			for _, tt := range tests {
				key := tt.name + " " + how + " over " + way
				n.Do("POST /v1/queues/"+tt.queue+"/purge", `{"all": true}`).Want(http.StatusOK)
				n.Do("POST /v1/limits/everyone/reset", `{"key": ""}`).Want(http.StatusOK)
				admissions := make([]queue.Admission, len(tt.jobs))
				for i := range tt.jobs {
					if tt.jobs[i].Key = key; how == "singly" {
						admissions[i].Job, admissions[i].Err = client.Submit(t.Context(), tt.queue, tt.jobs[i])
					}
				}
				if how != "singly" {
					admissions, _ = client.SubmitBatch(t.Context(), tt.queue, tt.jobs) // an error is in each admission
				}
				v, err := client.Check(t.Context(), workers.Check{Limit: "two", Key: key, Peek: true})
				if got := outcomes(admissions); err != nil || got != tt.want || v.Results[0].Remaining != tt.left {
					t.Errorf("%s: got %s, want %s; and %d left in %+v, %v", key, got, tt.want, tt.left, v, err)
				}
			}
		}
	}

	accepted := n.Do("POST /v1/queues/roomy/jobs", "", "Sluice-Cost: 2", "Idempotency-Key: a").Want(http.StatusAccepted)
	denied := n.Do("POST /v1/queues/roomy/jobs", "")
	denied.WantProblem(http.StatusTooManyRequests, "rate_limited", "two of 2/h")
	if accepted.Header.Get("X-RateLimit-Remaining") != "0" || denied.Header.Get("X-RateLimit-Retry-After") != denied.Header.Get("Retry-After") {
		t.Errorf("the headers are %v and %v", accepted.Header, denied.Header)
	}
	repeat := n.Do("POST /v1/queues/roomy/jobs", "", "Idempotency-Key: a").Want(http.StatusAccepted)
	if sluicetest.Decode[wire.Job](repeat).ID != sluicetest.Decode[wire.Job](accepted).ID {
		t.Errorf("the repeat got %s, and the first %s", repeat.Body, accepted.Body)
	}
}
