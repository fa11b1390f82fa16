package queues

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
)

// floodKey is paused, so that a flood takes no turns from the jobs whose pace is judged.
const floodKey = "flood"

// A flood is wrk sending one request over and over, which takes little of the cores that it shares with the node.
type flood struct {
	callers, batch int
	rest           time.Duration // of each caller, after each answer
	ttl            time.Duration // of the jobs in a batch, so that they leave the log something to clean
}

type floodResult struct {
	jobsPerSecond float64
	p50, p99      time.Duration // of the time that an answer took
}

// start returns a function that stops the flood, and fails if a request went unanswered.
func (f flood) start(b *testing.B, node *sluicetest.Node) (stop func() floodResult) {
	b.Helper()
	if _, err := exec.LookPath("wrk"); err != nil {
		b.Skip("this benchmark needs wrk on the PATH")
	}
	node.Do("POST /v1/queues/"+queueName+"/pause", fmt.Sprintf(`{"key": %q}`, floodKey)).Want(http.StatusOK)
	route, body := f.request(b)
	path := filepath.Join(b.TempDir(), "body")
	must(b, os.WriteFile(path, body, 0o600))
	cmd := exec.CommandContext(b.Context(), "wrk", "-t1", fmt.Sprint("-c", f.callers), "-d1h", "--timeout", "10s",
		"-s", "bench/queues/flood.lua", node.URL+"/v1/queues/"+queueName+route, "--", path, fmt.Sprint(f.rest.Milliseconds()))
	var output bytes.Buffer
	cmd.Stdout, cmd.Stderr = &output, &output
	must(b, cmd.Start())
	return func() floodResult {
		must(b, cmd.Process.Signal(os.Interrupt))
		must(b, cmd.Wait())
		var requests, unanswered int
		var took, p50, p99 time.Duration // in microseconds
		_, summary, _ := strings.Cut(output.String(), "\nflood ")
		if _, err := fmt.Sscan(summary, &requests, &took, &p50, &p99, &unanswered); err != nil || unanswered > 0 {
			b.Fatalf("wrk said:\n%s", &output)
		}
		return floodResult{perSecond(requests*f.batch, took*time.Microsecond), p50 * time.Microsecond, p99 * time.Microsecond}
	}
}

func (f flood) request(b *testing.B) (route string, body []byte) {
	if f.batch == 1 {
		return "/jobs", bodyOf(0)
	}
	var request wire.BatchRequest
	for _, s := range submissions(0, f.batch, func(int) string { return floodKey }) {
		s.TTL = f.ttl
		request.Jobs = append(request.Jobs, wire.SubmissionOf(&s))
	}
	body, err := wire.Marshal(request)
	must(b, err)
	return "/batch", body
}

// BenchmarkOverload floods a full queue while a consumer drains it at 1,000 a
// second: with ten times the rate, and with ten times the callers that keep both cores busy.
func BenchmarkOverload(b *testing.B) {
	const rate = 1000
	for _, c := range []struct {
		name string
		flood
	}{
		{"10x-rate", flood{callers: 64, batch: 1, rest: 5 * time.Millisecond}},
		{"10x-callers", flood{callers: 640, batch: 1}},
		{"10x-callers-batches", flood{callers: 640, batch: 100}},
	} {
		b.Run(c.name, func(b *testing.B) {
			f, jobs := newFigures(b), jobsAt(rate)
			for range *turns {
				node := serve(b, fmt.Sprintf("rate: %d/s, capacity: %d", rate, jobs))
				client := overHTTP(b, node)
				fill(b, client, jobs, noKey)
				stop := c.start(b, node)
				time.Sleep(300 * time.Millisecond) // for the callers to connect
				starts, err := consume(b.Context(), client, jobs, paceConcurrency)
				result := stop()
				must(b, err)
				f.add("offered, jobs/s", result.jobsPerSecond)
				f.add("answer p50 ms", ms(result.p50))
				f.add("answer p99 ms", ms(result.p99))
				f.addPace("outflow", starts, rate)
				peak, err := residentMB(node.PID(), "VmHWM")
				must(b, err)
				f.add("peak MB", peak)
				f.add("refused", sample(b, node, "sluice_jobs_refused_total", "queue_full"))
				node.Kill()
			}
		})
	}
}
