package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

// A history is what producers and consumers were told, on one logical clock.
type history struct {
	t *testing.T

	mu        sync.Mutex
	clock     int
	accepted  map[string]string // body by id
	arrived   map[string]string
	confirmed map[string]int // when
}

func (h *history) with(change func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.clock++
	change()
}

func (h *history) produce(ctx context.Context, client *workers.Client, name string) {
	for i := 0; ctx.Err() == nil; {
		body := fmt.Sprint(name, "-", i)
		job, err := client.Submit(ctx, "q", queue.Submission{Payload: queue.Payload{Body: []byte(body)}, Key: fmt.Sprint(i % 7), IdempotencyKey: body})
		if err != nil {
			backOff(ctx)
			continue
		}
		h.with(func() { h.accepted[job.ID] = body })
		i++
	}
}

// consume speaks HTTP itself, to see each confirmation as it comes.
func (h *history) consume(ctx context.Context, url string) {
	for ctx.Err() == nil {
		var asked int
		h.with(func() { asked = h.clock })
		pulled, ok := post[wire.PullResponse](ctx, url+"pull", `{"max": 20, "wait": "100ms"}`)
		if !ok || len(pulled.Jobs) == 0 {
			continue
		}
		var settlements []string
		h.with(func() {
			for _, job := range pulled.Jobs {
				if at, done := h.confirmed[job.ID]; done && at < asked {
					h.t.Errorf("job %s came again after it was confirmed as done", *job.Body)
				}
				h.arrived[job.ID] = *job.Body
				settlements = append(settlements, fmt.Sprintf(`{"lease": %q, "outcome": "done"}`, job.Lease))
			}
		})
		settled, _ := post[wire.SettleResponse](ctx, url+"settle", `{"settlements": [`+strings.Join(settlements, ",")+`]}`)
		h.with(func() {
			for i, result := range settled.Results {
				if result.OK {
					h.confirmed[pulled.Jobs[i].ID] = h.clock
				}
			}
		})
	}
}

func post[T any](ctx context.Context, url, body string) (answer T, ok bool) {
	request, _ := http.NewRequestWithContext(ctx, http.MethodPost, url, strings.NewReader(body))
	if response, err := http.DefaultClient.Do(request); err == nil {
		ok = response.StatusCode == http.StatusOK && json.NewDecoder(response.Body).Decode(&answer) == nil
		response.Body.Close()
	}
	if !ok {
		backOff(ctx)
	}
	return answer, ok
}

func backOff(ctx context.Context) {
	select {
	case <-time.After(5 * time.Millisecond):
	case <-ctx.Done():
	}
}

func TestTwentyKillsUnderLoadLoseNothing(t *testing.T) {
	t.Parallel()
	// Little is kept, so that the log is being cleaned too.
	n := sluicetest.Start(t, "queues: {q: {rate: 20000/s, capacity: 200, overflow: park, lease: 300ms, "+
		"retry: {attempts: 100}, keep: {finished_count: 100}}}")
	h := &history{t: t, accepted: map[string]string{}, arrived: map[string]string{}, confirmed: map[string]int{}}
	producing, stopProducing := context.WithCancel(t.Context())
	consuming, stopConsuming := context.WithCancel(t.Context())
	var producers, consumers sync.WaitGroup
	defer func() {
		stopProducing()
		stopConsuming()
		producers.Wait()
		consumers.Wait()
	}()
	clients := []*workers.Client{must(workers.NewHTTP(n.URL, nil))(t), must(workers.NewNATS(n.Connect(), ""))(t)}
	url := n.URL + "/v1/queues/q/"
	for i := range 16 {
		producers.Go(func() { h.produce(producing, clients[i%2], fmt.Sprint("p", i)) })
	}
	for range 4 {
		consumers.Go(func() { h.consume(consuming, url) })
	}

	random := rand.New(rand.NewPCG(1, 2))
	for range 20 {
		var until int
		h.with(func() { until = len(h.confirmed) + 100 + random.IntN(900) })
		n.Await("more jobs to be done", func() (reached bool) {
			h.with(func() { reached = len(h.confirmed) >= until })
			return reached
		})
		n.Kill()
		n.Start()
	}
	stopProducing()
	producers.Wait()
	n.Await("the queue to drain", func() bool { return status(n).Counts == queue.Counts{} })
	stopConsuming()
	consumers.Wait()

	ids := make(map[string]string)
	for id, body := range h.arrived {
		if other, twice := ids[body]; twice {
			t.Errorf("the submission %s made the jobs %s and %s", body, id, other)
		}
		ids[body] = id
	}
	for id, body := range h.accepted {
		if h.arrived[id] != body {
			t.Errorf("job %s was accepted, and arrived as %q", body, h.arrived[id])
		}
	}
	t.Logf("%d jobs accepted, %d arrived, %d confirmed as done", len(h.accepted), len(h.arrived), len(h.confirmed))
}
