package queues

import (
	"context"
	"encoding/csv"
	"errors"
	"flag"
	"fmt"
	"os"
	"slices"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

const (
	traceSpeed    = 100
	traceRate     = 300
	traceCostRate = 500_000
)

var (
	tracePath    = flag.String("requests", "", "the absolute `path` of an Azure LLM inference trace in CSV, for BenchmarkTrace")
	traceColumns = []string{"TIMESTAMP", "ContextTokens", "GeneratedTokens"}
)

// A request is one row of the trace, and what became of it.
type request struct {
	offset time.Duration // from the start of the replay
	cost   int64

	due, sent time.Duration
	parked    bool
}

// BenchmarkTrace replays real traffic into a small bucket that parks its
// overflow. One handler runs at a time, so that the order of starts is exact.
func BenchmarkTrace(b *testing.B) {
	if *tracePath == "" {
		b.Skip("name a trace with -requests")
	}
	b.Run("http", func(b *testing.B) { replay(b, overHTTP) })
	b.Run("nats", func(b *testing.B) { replay(b, overNATS) })
}

func replay(b *testing.B, connect transport) {
	requests, err := readTrace(*tracePath)
	must(b, err)
	fields := fmt.Sprintf("capacity: 200, overflow: park, rate: %d/s, cost_rate: %d/s", traceRate, traceCostRate)
	node := serve(b, fields)
	producer, consumer := connect(b, node), connect(b, node)

	var starts []start
	group, ctx := errgroup.WithContext(b.Context())
	group.Go(func() error { return send(ctx, producer, requests) })
	group.Go(func() (err error) {
		starts, err = consume(ctx, consumer, len(requests), 1)
		return err
	})
	must(b, group.Wait())
	requireDone(b, node, len(requests))

	var parked, cost int64
	var behind time.Duration
	waits := make([]time.Duration, len(starts))
	for i, s := range starts {
		r := requests[i]
		if s.number != i || s.cost != r.cost {
			b.Fatalf("start %d is of job %d costing %d, want job %d costing %d", i, s.number, s.cost, i, r.cost)
		}
		if r.parked {
			parked++
		}
		cost, behind, waits[i] = cost+s.cost, max(behind, r.sent-r.due), s.at-r.due
	}
	slices.Sort(waits)
	b.ReportMetric(float64(len(starts)), "jobs")
	b.ReportMetric(float64(cost), "cost")
	b.ReportMetric(float64(parked), "parked")
	b.ReportMetric((starts[len(starts)-1].at - requests[0].due).Seconds(), "duration-s")
	reportMS(b, behind, "sender-behind")
	reportMS(b, judge(starts, traceRate, byJob).Slack, "rate-slack")
	reportMS(b, judge(starts, traceCostRate, byCost).Slack, "cost-slack")
	reportMS(b, waits[len(waits)/2], "wait-p50")
	reportMS(b, waits[len(waits)*99/100], "wait-p99")
	reportMS(b, waits[len(waits)-1], "wait-max")
	compareSimulated(b, fields, waits[len(waits)/2], waits[len(waits)*99/100])
}

// send submits each request at its time. To keep their order only one call is
// under way, and the requests that come due meanwhile go in the next as a batch.
func send(ctx context.Context, client *workers.Client, requests []request) error {
	began := now()
	for first := 0; first < len(requests); {
		time.Sleep(began + requests[first].offset - now())
		var batch []queue.Submission
		for i, at := first, now(); i < len(requests) && began+requests[i].offset <= at; i++ {
			requests[i].due, requests[i].sent = began+requests[i].offset, at
			batch = append(batch, queue.Submission{Payload: queue.Payload{Body: bodyOf(i)}, Cost: requests[i].cost})
		}
		admissions, _ := client.SubmitBatch(ctx, queueName, batch) // the error is in the admissions too
		for _, a := range admissions {
			if a.Err != nil {
				return fmt.Errorf("submitting job %d: %w", first, a.Err)
			}
			requests[first].parked = a.Job.State == queue.Parked
			first++
		}
	}
	return nil
}

func readTrace(path string) ([]request, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	rows, err := csv.NewReader(file).ReadAll()
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if len(rows) < 2 || !slices.Equal(rows[0], traceColumns) {
		return nil, fmt.Errorf("%s: want the header %q and at least one row", path, traceColumns)
	}
	requests := make([]request, len(rows)-1)
	var first time.Time
	for i, row := range rows[1:] {
		at, timeErr := time.Parse(time.DateTime, row[0])
		prompt, promptErr := strconv.ParseInt(row[1], 10, 64)
		generated, generatedErr := strconv.ParseInt(row[2], 10, 64)
		if err := errors.Join(timeErr, promptErr, generatedErr); err != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, i+2, err)
		}
		if i == 0 {
			first = at
		}
		requests[i] = request{offset: at.Sub(first) / traceSpeed, cost: prompt + generated}
	}
	return requests, nil
}
