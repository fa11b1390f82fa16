package queues

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
)

// BenchmarkPush drains a backlog to an HTTP receiver, and judges the pace there.
func BenchmarkPush(b *testing.B) {
	for _, c := range []struct {
		rate  int
		takes time.Duration
	}{{20, 500 * time.Millisecond}, {2000, 0}, {2000, 100 * time.Millisecond}} {
		b.Run(fmt.Sprintf("rate=%d/takes=%v", c.rate, c.takes), func(b *testing.B) { pushAt(b, c.rate, c.takes) })
	}
}

func pushAt(b *testing.B, rate int, takes time.Duration) {
	jobs := jobsAt(rate)
	var mu sync.Mutex
	starts, began, all := make([]start, 0, jobs), time.Now(), make(chan struct{})
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body) // one that is cut short has no number
		mu.Lock()
		if starts = append(starts, start{at: time.Since(began), number: numberOf(body)}); len(starts) == jobs {
			close(all)
		}
		mu.Unlock()
		time.Sleep(takes)
	}))
	defer receiver.Close()
	node := serve(b, fmt.Sprintf("rate: %d/s, capacity: %d, deliver: {http: {url: %q, secrets: [whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw]}}", rate, jobs, receiver.URL))
	node.Do("POST /v1/queues/"+queueName+"/pause", "{}").Want(http.StatusOK)
	fill(b, overHTTP(b, node), jobs, noKey)
	node.Do("POST /v1/queues/"+queueName+"/resume", "{}").Want(http.StatusOK)
	select {
	case <-all:
	case <-time.After(*span + sluicetest.Patience):
		b.Fatal("not every job arrived")
	}
	node.Await("every job to be done", func() bool { return int(sample(b, node, "sluice_jobs_ended_total", `state="done"`)) == jobs })

	mu.Lock()
	defer mu.Unlock()
	must(b, eachOnce(starts))
	verdict := judge(starts, rate, byJob)
	b.ReportMetric(100*verdict.Share, "%-of-rate")
	reportMS(b, verdict.Slack, "slack")
	b.ReportMetric(float64(verdict.Breaches), "breaches")
}
