package queues

import (
	"context"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/bench/internal/chart"
	"github.com/sluice/sluice/bench/internal/lag"
	"github.com/sluice/sluice/bench/internal/pace"
	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
)

const (
	paceConcurrency = 256
	chartRate       = 1000
	burstEvery      = 250 * time.Millisecond
	addedToAppends  = 20 * time.Millisecond
	// logConnection is the name that a node gives NATS for the connection to its streams.
	logConnection = "sluice streams"
)

var (
	span      = flag.Duration("span", 5*time.Second, "how long the backlog of each pace benchmark lasts at its rate")
	chartPath = flag.String("chart", "", "the `path`, from the repository's root, at which BenchmarkPace draws its chart")
)

func jobsAt(rate int) int { return int(float64(rate)*span.Seconds()) + 1 }

// BenchmarkPace drains a backlog at a rate: undisturbed, while producers burst
// and the log is cleaned, and through BullMQ's limiter with each length of window.
func BenchmarkPace(b *testing.B) {
	for _, rate := range []int{100, 1000, 10_000} {
		b.Run(fmt.Sprint("rate=", rate), func(b *testing.B) {
			f, jobs, bull := newFigures(b), jobsAt(rate), startBullMQ(b)
			fields := fmt.Sprintf("rate: %d/s, capacity: 1000000", rate)
			calm, busy := overHTTP(b, serve(b, fields)), serve(b, fields+", keep: {finished_count: 1000}")
			var lines []chart.Line
			note := func(name string, starts []start) {
				f.addPace(name, starts, rate)
				lines = append(lines, chart.Line{Name: name, At: instants(starts)})
			}
			bull.fill(load{jobs: 10_000, callers: producers, batch: 100}) // warms it up
			bull.drain(10_000)
			for range *turns {
				lines = nil
				fill(b, calm, jobs, noKey)
				starts, err := consume(b.Context(), calm, jobs, paceConcurrency)
				must(b, err)
				note("Sluice", starts)
				f.addPace("Sluice, disturbed", drainDisturbed(b, busy, jobs), rate)
				for _, window := range []int{1000, 100, 10} {
					bull.fill(load{jobs: jobs, callers: producers, batch: 1000})
					limit := limiter{Max: rate * window / 1000, WindowMS: window}
					starts, _ := bull.consume(order{Jobs: jobs, Workers: 4, Concurrency: 64, Limiter: limit})
					note(fmt.Sprintf("BullMQ, %d per %d ms", limit.Max, window), starts)
				}
			}
			if rate == chartRate && *chartPath != "" {
				must(b, os.WriteFile(*chartPath, chart.Pace(rate, lines), 0o644))
			}
		})
	}
}

func (f *figures) addPace(name string, starts []start, rate int) {
	verdict, at := judge(starts, rate, byJob), instants(starts)
	f.add(name+": % of the rate", 100*verdict.Share)
	f.add(name+": slack ms", ms(verdict.Slack))
	f.add(name+": fullest 100 ms", float64(pace.Fullest(at, 100*time.Millisecond)))
	f.add(name+": p99 gap error ms", ms(quantile(pace.GapErrors(at, time.Second/time.Duration(rate)), 0.99)))
}

func instants(starts []start) []time.Duration {
	at := make([]time.Duration, len(starts))
	for i, s := range starts {
		at[i] = s.at
	}
	return at
}

// drainDisturbed drains jobs while bursts of others arrive and expire. It begins
// once the cleaner is at work, and fails unless that shrinks the log meanwhile.
func drainDisturbed(b *testing.B, node *sluicetest.Node, jobs int) []start {
	client, bursts := overHTTP(b, node), flood{callers: producers, batch: wire.MaxBatch, ttl: burstEvery / 2}
	fill(b, client, jobs, noKey)
	cleaned := func(ctx context.Context) bool {
		for last := 0.0; ctx.Err() == nil; time.Sleep(burstEvery) {
			size := sample(b, node, "sluice_log_bytes", "")
			if size < last {
				return true
			}
			last = size
		}
		return false
	}
	patience, cancel := context.WithTimeout(b.Context(), sluicetest.Patience)
	defer cancel()
	stop := bursts.start(b, node)
	cleaned(patience)
	stop()

	bursts.rest = burstEvery
	defer bursts.start(b, node)()
	var starts []start
	var group errgroup.Group
	draining, drained := context.WithCancel(patience)
	group.Go(func() (err error) {
		defer drained()
		starts, err = consume(b.Context(), client, jobs, paceConcurrency)
		return err
	})
	if !cleaned(draining) {
		b.Error("the log was not cleaned during the drain")
	}
	must(b, group.Wait())
	return starts
}

// BenchmarkSlowLog drains a backlog while every trip to the log is delayed.
func BenchmarkSlowLog(b *testing.B) {
	for _, rate := range []int{10, 1000, 10_000} {
		b.Run(fmt.Sprintf("rate=%d/http", rate), func(b *testing.B) { drainSlowly(b, rate, overHTTP) })
		b.Run(fmt.Sprintf("rate=%d/nats", rate), func(b *testing.B) { drainSlowly(b, rate, overNATS) })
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
	jobs := jobsAt(rate)
	node := serve(b, fmt.Sprintf("rate: %d/s, capacity: %d", rate, jobs), env...)
	client := connect(b, node)
	fill(b, client, jobs, noKey)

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
