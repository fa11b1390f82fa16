package queues

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"sync"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
)

// floodKey is paused, so that a flood takes no turns from the jobs whose pace is judged.
const floodKey = "flood"

// A flood sends one request over and over. It is encoded once and its answers
// are not decoded, so the cores that it shares with the node go to the node.
type flood struct {
	url    string
	body   []byte
	client http.Client
}

// newFlood's jobs expire after the ttl, if there is one, and so leave the log something to clean.
func newFlood(b *testing.B, node *sluicetest.Node, batch int, ttl time.Duration) *flood {
	node.Do("POST /v1/queues/"+queueName+"/pause", fmt.Sprintf(`{"key": %q}`, floodKey)).Want(http.StatusOK)
	f := &flood{url: node.URL + "/v1/queues/" + queueName + "/jobs", body: bodyOf(0)}
	f.client.Transport = &http.Transport{MaxIdleConnsPerHost: 1000}
	b.Cleanup(f.client.CloseIdleConnections)
	if batch > 1 {
		var request wire.BatchRequest
		for _, s := range submissions(0, batch, func(int) string { return floodKey }) {
			s.TTL = ttl
			request.Jobs = append(request.Jobs, wire.SubmissionOf(&s))
		}
		var err error
		f.body, err = wire.Marshal(request)
		must(b, err)
		f.url = node.URL + "/v1/queues/" + queueName + "/batch"
	}
	return f
}

func (f *flood) send() error {
	request, err := http.NewRequest(http.MethodPost, f.url, bytes.NewReader(f.body))
	if err != nil {
		return err
	}
	request.Header.Set("Sluice-Key", floodKey)
	response, err := f.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusBadRequest && response.Header.Get("Retry-After") == "" {
		return fmt.Errorf("the flood was answered %s", response.Status)
	}
	_, err = io.Copy(io.Discard, response.Body)
	return err
}

// start has each caller send a request every so often, or as soon as the last
// is answered if that is later. Each begins a stagger after the one before.
// stop returns the time that each answer took.
func (f *flood) start(b *testing.B, callers int, every, stagger time.Duration) (stop func() []time.Duration) {
	ctx, cancel := context.WithCancel(b.Context())
	var (
		group sync.WaitGroup
		mu    sync.Mutex
		waits []time.Duration
	)
	for i := range callers {
		group.Go(func() {
			for due := now() + stagger*time.Duration(i); ctx.Err() == nil; due += every {
				time.Sleep(due - now())
				sent := now()
				if err := f.send(); err != nil {
					b.Error(err)
					return
				}
				mu.Lock()
				waits = append(waits, now()-sent)
				mu.Unlock()
			}
		})
	}
	stop = func() []time.Duration {
		cancel()
		group.Wait()
		return waits
	}
	b.Cleanup(func() { stop() })
	return stop
}

// BenchmarkOverload floods a full queue while a consumer drains it at 1,000 a
// second: with ten times the rate, and with ten times the callers that keep both cores busy.
func BenchmarkOverload(b *testing.B) {
	const rate = 1000
	for _, c := range []struct {
		name           string
		callers, batch int
		every          time.Duration
	}{
		{"10x-rate", 100, 1, 10 * time.Millisecond},
		{"10x-callers", 640, 1, 0},
		{"10x-callers-batches", 640, 100, 0},
	} {
		b.Run(c.name, func(b *testing.B) {
			f, jobs := newFigures(b), jobsAt(rate)
			node := serve(b, fmt.Sprintf("rate: %d/s, capacity: %d", rate, jobs))
			client, flood := overHTTP(b, node), newFlood(b, node, c.batch, 0)
			for range *turns {
				fill(b, client, jobs, noKey)
				began, stop := now(), flood.start(b, c.callers, c.every, 100*time.Microsecond)
				time.Sleep(200 * time.Millisecond) // for the callers to connect
				starts, err := consume(b.Context(), client, jobs, paceConcurrency)
				waits := stop()
				must(b, err)
				f.add("offered, jobs/s", perSecond(len(waits)*c.batch, now()-began))
				f.addWaits("answer", waits)
				f.addPace("outflow", starts, rate)
				peak, err := residentMB(node.PID(), "VmHWM")
				must(b, err)
				f.add("peak MB", peak)
				node.Do("POST /v1/queues/"+queueName+"/purge", `{"all": true}`).Want(http.StatusOK)
			}
			f.add("refused, in all", sample(b, node, "sluice_jobs_refused_total", "queue_full"))
		})
	}
}
