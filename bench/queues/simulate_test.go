package queues

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
)

// A forecast is the part of `sluice simulate --json` that is checked here.
type forecast struct {
	Requests, Parked int
	Wait             struct {
		P50 float64 `json:"p50_ms"`
		P99 float64 `json:"p99_ms"`
	}
}

// simulate also returns how long the command took.
func simulate(b *testing.B, config string, args ...string) (f forecast, took time.Duration) {
	b.Helper()
	path := filepath.Join(b.TempDir(), "sluice.yaml")
	must(b, os.WriteFile(path, []byte(config), 0o600))
	cmd := sluicetest.Command(b, nil, append([]string{"simulate", "--json", "--config", path}, args...)...)
	cmd.Stderr = os.Stderr
	began := time.Now()
	output, err := cmd.Output()
	took = time.Since(began)
	must(b, err)
	must(b, json.Unmarshal(output, &f))
	return f, took
}

// compareSimulated fails unless a simulation of the replay comes within 5% of its waits.
func compareSimulated(b *testing.B, fields string, p50, p99 time.Duration) {
	b.Helper()
	f, _ := simulate(b, fmt.Sprintf("queues: {q: {%s}}", fields),
		"--queue", "q", "--speed", strconv.Itoa(traceSpeed), "--cost", strings.Join(traceColumns[1:], "+"), *tracePath)
	b.ReportMetric(float64(f.Parked), "simulated-parked")
	compare := func(name string, simulated float64, live time.Duration) {
		off := 100 * (simulated*float64(time.Millisecond)/float64(live) - 1)
		b.ReportMetric(simulated, "simulated-"+name+"-ms")
		if b.ReportMetric(off, "simulated-"+name+"-off-%"); math.Abs(off) > 5 {
			b.Errorf("the simulated %s wait is %.0f ms, and the live one %s", name, simulated, live)
		}
	}
	compare("p50", f.Wait.P50, p50)
	compare("p99", f.Wait.P99, p99)
}

// BenchmarkSimulate times the whole command on a million rows: 1,000 a second under 10,000 keys.
func BenchmarkSimulate(b *testing.B) {
	const rows = 1_000_000
	const config = `
limits:
  api: {rate: 100/min}
  partner: {rate: 900/s}
queues:
  plain: {rate: 900/s, overflow: park}
  keyed: {rate: 900/s, overflow: park, per_key: {rate: 5/s}}
  gated: {rate: 2000/s, overflow: park, limits: [api], budgets: [{limit: partner}]}`
	const csv, jsonl = "%s,user-%d,%d\n", `{"time": "%s", "key": "user-%d", "bytes": %d}` + "\n"
	for _, c := range []struct{ name, header, row, subject string }{
		{"limit", "time,key,bytes\n", csv, "--limit api"},
		{"limit-jsonl", "", jsonl, "--limit api"},
		{"compare", "time,key,bytes\n", csv, "--limit api --compare"},
		{"queue", "time,key,bytes\n", csv, "--queue plain"},
		{"queue-per-key", "time,key,bytes\n", csv, "--queue keyed"},
		{"queue-door-budget", "time,key,bytes\n", csv, "--queue gated"},
	} {
		b.Run(c.name, func(b *testing.B) {
			random, text := rand.New(rand.NewPCG(1, 2)), bytes.NewBufferString(c.header)
			keys, start := rand.NewZipf(random, 1.1, 20, 9_999), time.Date(2026, 3, 2, 9, 0, 0, 0, time.UTC)
			for range rows {
				at := start.Add(time.Duration(random.Int64N(int64(rows * time.Millisecond))))
				fmt.Fprintf(text, c.row, at.Format(time.RFC3339Nano), keys.Uint64(), random.IntN(5000))
			}
			path := filepath.Join(b.TempDir(), "trace")
			must(b, os.WriteFile(path, text.Bytes(), 0o600))
			f, took := simulate(b, config, append(strings.Fields(c.subject), "--strict", "--key", "key", path)...)
			if c.name != "compare" && f.Requests != rows {
				b.Fatalf("%d requests were simulated, want %d", f.Requests, rows)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(took.Seconds(), "s")
		})
	}
}
