package queues

import (
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/sluice/sluice/bench/internal/lag"
	"github.com/sluice/sluice/internal/natstest"
)

const (
	paceConcurrency = 256
	addedToAppends  = 20 * time.Millisecond
	// logConnection is the name that a node gives NATS for the connection to its streams.
	logConnection = "sluice streams"
)

var span = flag.Duration("span", 5*time.Second, "how long the backlog of each pace benchmark lasts at its rate")

// BenchmarkPace drains a backlog, and reports the share of the rate reached and
// the slack that the fullest interval needed.
func BenchmarkPace(b *testing.B) {
	for _, rate := range []int{10, 1000, 10_000} {
		b.Run(fmt.Sprint("rate=", rate), func(b *testing.B) {
			b.Run("http", func(b *testing.B) { drainAt(b, rate, overHTTP) })
			b.Run("nats", func(b *testing.B) { drainAt(b, rate, overNATS) })
			b.Run("http-slow-log", func(b *testing.B) { drainSlowly(b, rate, overHTTP) })
			b.Run("nats-slow-log", func(b *testing.B) { drainSlowly(b, rate, overNATS) })
		})
	}
}

// drainSlowly uses an external NATS that syncs every write. Only the connection
// that carries the node's appends and reads is delayed, not those of requests.
func drainSlowly(b *testing.B, rate int, connect transport) {
	external := natstest.Start(b, func(o *server.Options) { o.SyncAlways = true })
	proxy := lag.Proxy(b, strings.TrimPrefix(external.URL(), "nats://"), logConnection, addedToAppends)
	if took := drainAt(b, rate, connect, "SLUICE_NATS_URL=nats://"+proxy); took < addedToAppends {
		b.Fatalf("an append took %v, so it missed the delay of %v", took, addedToAppends)
	}
}

// drainAt returns the mean time of an append during the drain.
func drainAt(b *testing.B, rate int, connect transport, env ...string) time.Duration {
	jobs := int(float64(rate)*span.Seconds()) + 1
	node := serve(b, fmt.Sprintf("rate: %d/s, capacity: %d", rate, jobs), env...)
	client := connect(b, node)
	fill(b, client, jobs, func(int) string { return "" })

	appends := func() (seconds, count float64) {
		return sample(b, node, "sluice_log_append_seconds_sum", ""), sample(b, node, "sluice_log_append_seconds_count", "")
	}
	secondsBefore, countBefore := appends()
	starts, err := consume(b.Context(), client, jobs, paceConcurrency)
	must(b, err)
	seconds, count := appends()
	requireDone(b, node, jobs)

	verdict := judge(starts, rate, byJob)
	b.ReportMetric(100*verdict.Share, "%-of-rate")
	reportMS(b, verdict.Slack, "slack")
	b.ReportMetric(float64(verdict.Breaches), "breaches")
	took := time.Duration((seconds - secondsBefore) / (count - countBefore) * float64(time.Second))
	reportMS(b, took, "append")
	return took
}
