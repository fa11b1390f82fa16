package main

import (
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func submitForKeys(n *sluicetest.Node, prefix string, keys, each int) {
	var jobs []string
	for i := range keys * each {
		jobs = append(jobs, fmt.Sprintf(`{"body": "x", "key": "%s%d"}`, prefix, i%keys))
	}
	n.Do("POST /v1/queues/q/batch", `{"jobs": [`+strings.Join(jobs, ",")+`]}`).Want(http.StatusOK)
}

func TestKeysThatFailOrHangHoldUpNoOther(t *testing.T) {
	t.Parallel()
	var hanging atomic.Int64
	ended := make(chan struct{})
	n := pushTo(t, "rate: 1000/s, max_in_flight: 40, per_key: {}", func(w http.ResponseWriter, r *http.Request) {
		switch key := r.Header.Get("Sluice-Key"); {
		case strings.HasPrefix(key, "failing"):
			w.WriteHeader(http.StatusBadGateway)
		case strings.HasPrefix(key, "hanging"):
			hanging.Add(1)
			<-ended
		}
	})
	defer close(ended)
	submitForKeys(n, "failing", 40, 5)
	n.Await("the outage", func() bool { return pushStatus(n).Bottleneck == queue.BottleneckUpstreamDown })
	if job := submitAndWait(n, "x", "Sluice-Key: healthy"); job.State != queue.Done {
		t.Fatalf("beside failing keys the job is %+v", job)
	}
	n.Await("only the keys to be failing", func() bool { return pushStatus(n).Bottleneck == queue.BottleneckKeyFailing })

	submitForKeys(n, "hanging", 2, 100)
	n.Await("requests to hang", func() bool { return hanging.Load() >= 19 })
	if job := submitAndWait(n, "x", "Sluice-Key: healthy"); job.State != queue.Done || hanging.Load() > 30 {
		t.Fatalf("beside %d requests that hang the job is %+v", hanging.Load(), job)
	}
}

func TestAQueueInAnOutageIsDrainedByPulling(t *testing.T) {
	t.Parallel()
	n := pushTo(t, "rate: 100000/s, burst: 100", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusBadGateway) })
	submitForKeys(n, "k", 20, 2)
	n.Await("the outage", func() bool { return pushStatus(n).Bottleneck == queue.BottleneckUpstreamDown })
	n.Configure("queues: {q: {rate: 100000/s, burst: 100}}")
	n.AwaitLog("the configuration is reloaded")
	n.Await("every job to be out at once", func() bool {
		n.Do("POST /v1/queues/q/pull", `{"max": 100, "wait": "100ms"}`).Want(http.StatusOK)
		return pushStatus(n).Counts.Active == 40
	})
}

func TestTheJobsOfAReceiverThatIsGoneAreGivenUpOn(t *testing.T) {
	t.Parallel()
	n := pushTo(t, "rate: 100/s, retry: {attempts: 3, backoff: 10ms, give_up_after: 3s}", func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	submitNumbered(n, 5)
	n.Await("the outage", func() bool {
		return pushStatus(n).Bottleneck == queue.BottleneckUpstreamDown || pushStatus(n).Counts.Dead > 0
	})
	n.Stop()
	n.Start()
	n.Await("every job to be dead", func() bool { return pushStatus(n).Counts == queue.Counts{Dead: 5} })
	for _, job := range sluicetest.Decode[wire.JobPage](n.Do("GET /v1/queues/q/jobs?state=dead", "")).Jobs {
		if job.Attempt > 3 || !strings.Contains(job.LastError, "give_up_after") {
			t.Errorf("the job is %+v", job)
		}
	}
}
