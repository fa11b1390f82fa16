package queues

import (
	"fmt"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/redistest"
	"github.com/sluice/sluice/internal/sluicetest"
)

const redisRoundTrip = 2 * time.Millisecond

func budgeted(limit, fields string) string {
	return fmt.Sprintf("limits: {partner: {%s}}\nqueues: {%s: {capacity: 100000, %s}}", limit, queueName, fields)
}

func serveWithDistantRedis(b *testing.B, config string) *sluicetest.Node {
	b.ReportMetric(0, "ns/op")
	return sluicetest.Start(b, config, "SLUICE_REDIS_URL="+redistest.StartRelay(b, redistest.Start(b), redisRoundTrip).URL())
}

// BenchmarkSharedBudget drains a backlog at 1,000 a second through a budget in a Redis 2 ms away.
func BenchmarkSharedBudget(b *testing.B) {
	const rate = 1000
	for name, config := range map[string]string{
		"the-queue-holds":  budgeted("rate: 1000000/min", "rate: 1000/s, budgets: [{limit: partner}]"),
		"the-budget-holds": budgeted("rate: 1000/s, burst: 20", "rate: 5000/s, budgets: [{limit: partner}]"),
	} {
		b.Run(name, func(b *testing.B) {
			f, client := newFigures(b), overHTTP(b, serveWithDistantRedis(b, config))
			for range *turns {
				fill(b, client, 2*jobsAt(rate), noKey)
				starts, err := consume(b.Context(), client, 2*jobsAt(rate), paceConcurrency)
				must(b, err)
				f.add("% of the rate", 100*judge(starts, rate, byJob).Share)
			}
		})
	}
}

// BenchmarkKeysOverBudget times one key's job behind 10,000 keys that have used up their budgets in that Redis.
func BenchmarkKeysOverBudget(b *testing.B) {
	const keys = 10_000
	const fields = "rate: 100/s, budgets: [{limit: partner, per_key: true}]"
	node := serveWithDistantRedis(b, budgeted("rate: 1/h", fields))
	for first := 0; first < keys; first += 50 {
		var checks []string
		for key := first; key < first+50; key++ {
			checks = append(checks, fmt.Sprintf(`{"limit": "partner", "key": "%d"}`, key))
		}
		node.Do("POST /v1/check", `{"checks": [`+strings.Join(checks, ",")+`]}`).Want(http.StatusOK)
	}
	fill(b, overHTTP(b, node), keys, func(number int) string { return fmt.Sprint(number) })
	wait := func(key string) {
		node.Do("POST /v1/queues/"+queueName+"/jobs", "", "Sluice-Key: "+key).Want(http.StatusAccepted)
		began := now()
		if answer := node.Do("POST /v1/queues/"+queueName+"/pull", `{"wait": "2m"}`); !strings.Contains(answer.Body, key) {
			b.Fatalf("the pull got %s", answer.Body)
		}
		reportMS(b, now()-began, key)
	}
	wait("first")
	node.Configure(budgeted("rate: 1/2h", fields))
	node.Signal(syscall.SIGHUP)
	node.AwaitLog("the configuration is reloaded")
	wait("after-a-reload")
	node.Kill()
	node.Start()
	wait("after-a-restart")
}
