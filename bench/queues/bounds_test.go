package queues

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

// BenchmarkCache fills 100 queues with 20 MB of jobs each.
func BenchmarkCache(b *testing.B) {
	const queues = 100
	b.ReportMetric(0, "ns/op")
	node := sluicetest.Start(b, manyQueues(queues))
	job := fmt.Sprintf(`{"body": %q}`, strings.Repeat("x", 20_000))
	batch := `{"jobs": [` + strings.Repeat(job+",", 99) + job + `]}`
	watchMemory(b, node, "filling", func() {
		for i := range 10 * queues {
			node.Do(fmt.Sprintf("POST /v1/queues/q%d/batch", i/10), batch).Want(http.StatusOK)
		}
	})
	time.Sleep(20 * time.Second) // for NATS to let go of the blocks that it has written
	watchMemory(b, node, "holding", func() { time.Sleep(holdFor) })
}

// BenchmarkRateChange reports the longest gap in the outflow of a queue of a million keys while its rates are changed.
func BenchmarkRateChange(b *testing.B) {
	const keys, rate = 1_000_000, 1000
	config := func(own, perKey int) string {
		return fmt.Sprintf("queues: {%s: {rate: %d/s, capacity: %d, per_key: {rate: %d/s}}}", queueName, own, keys, perKey)
	}
	b.ReportMetric(0, "ns/op")
	node := sluicetest.Start(b, config(rate, 1), "SLUICE_RELOAD=signal")
	client := overHTTP(b, node)
	fill(b, client, keys, func(number int) string { return fmt.Sprint(number) })
	reload := func(config string) {
		node.Configure(config)
		node.Signal(syscall.SIGHUP)
	}
	for _, c := range []struct {
		name   string
		change func()
	}{
		{"no-change", func() {}},
		{"queue-rate", func() { reload(config(rate+1, 1)) }},
		{"key-rate", func() { reload(config(rate+1, 2)) }},
		{"override", func() {
			node.Do("POST /v1/queues/"+queueName+"/override", `{"cost_rate": "5000/s"}`).Want(http.StatusOK)
		}},
	} {
		ctx, stop := context.WithCancel(b.Context())
		gap := make(chan time.Duration)
		go func() { gap <- longestGap(ctx, client) }()
		time.Sleep(time.Second)
		c.change()
		time.Sleep(12 * time.Second) // the sweep through the keys ends in that time
		stop()
		reportMS(b, <-gap, c.name)
	}
}

// longestGap consumes until ctx ends, and returns the longest time in which no job came.
func longestGap(ctx context.Context, client *workers.Client) (longest time.Duration) {
	var mu sync.Mutex
	last := now()
	note := func() {
		mu.Lock()
		defer mu.Unlock()
		longest, last = max(longest, now()-last), now()
	}
	_ = run(ctx, client, paceConcurrency, func(context.Context, *queue.Job) ([]byte, error) { // a failure shows as a gap
		note()
		return nil, nil
	})
	note()
	return longest
}
