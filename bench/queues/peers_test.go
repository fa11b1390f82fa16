package queues

import (
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/hibiken/asynq"
	"github.com/redis/go-redis/v9"

	"github.com/sluice/sluice/internal/redistest"
	"github.com/sluice/sluice/internal/sluicetest"
)

// durableRedis syncs every write before it answers, as Sluice does. It never
// rewrites its file, which would cost a peer time.
func durableRedis(b *testing.B) *redistest.Server {
	return redistest.Start(b, redistest.Config("appendonly yes", "appendfsync always", "auto-aof-rewrite-percentage 0"))
}

// bullMQ is bullmq/driver.js, with a Redis of its own.
type bullMQ struct {
	b       *testing.B
	orders  *json.Encoder
	answers *json.Decoder
}

// An order is what the driver is to do.
type order struct {
	Do          string        `json:"do"`
	Jobs        int           `json:"jobs"`
	Callers     int           `json:"callers,omitzero"`
	Batch       int           `json:"batch,omitzero"`
	Workers     int           `json:"workers,omitzero"`
	Concurrency int           `json:"concurrency,omitzero"`
	Limiter     limiter       `json:"limiter,omitzero"`
	Pause       time.Duration `json:"pause,omitzero"`
}

// A limiter lets Max jobs start in each window of some milliseconds.
type limiter struct {
	Max      int `json:"max"`
	WindowMS int `json:"duration"`
}

type outcome struct {
	Took      time.Duration
	At, Waits []time.Duration
	Numbers   []int
}

func startBullMQ(b *testing.B) *bullMQ {
	b.Helper()
	const dir = "bench/queues/bullmq"
	if _, err := os.Stat(filepath.Join(dir, "node_modules")); err != nil {
		b.Skip("BullMQ is not installed: run npm ci in ", dir)
	}
	cmd := exec.CommandContext(b.Context(), "node", "--min-semi-space-size=32", "--max-semi-space-size=32", filepath.Join(dir, "driver.js"), durableRedis(b).Addr())
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	must(b, err)
	out, err := cmd.StdoutPipe()
	must(b, err)
	must(b, cmd.Start())
	b.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	return &bullMQ{b: b, orders: json.NewEncoder(in), answers: json.NewDecoder(out)}
}

func (q *bullMQ) do(o order) (out outcome) {
	q.b.Helper()
	must(q.b, q.orders.Encode(o))
	must(q.b, q.answers.Decode(&out))
	return out
}

func (q *bullMQ) fill(l load) time.Duration {
	return q.do(order{Do: "fill", Jobs: l.jobs, Callers: l.callers, Batch: l.batch}).Took
}

func (q *bullMQ) drain(jobs int) time.Duration {
	_, took := q.consume(order{Jobs: jobs, Workers: 4, Concurrency: 64})
	return took
}

// consume fails unless each job came once and unaltered.
func (q *bullMQ) consume(o order) ([]start, time.Duration) {
	o.Do = "drain"
	out := q.do(o)
	starts := make([]start, len(out.At))
	for i := range starts {
		starts[i] = start{at: out.At[i], number: out.Numbers[i]}
	}
	must(q.b, eachOnce(starts))
	return starts, out.Took
}

// asynqQueue is asynq in this process, with a Redis of its own.
type asynqQueue struct {
	b     *testing.B
	redis *redis.Client
}

func startAsynq(b *testing.B) *asynqQueue {
	client := redis.NewClient(&redis.Options{Addr: durableRedis(b).Addr(), PoolSize: 512})
	b.Cleanup(func() { client.Close() })
	return &asynqQueue{b, client}
}

// fill makes one call a job, as asynq has no batches.
func (q *asynqQueue) fill(l load) time.Duration {
	client := asynq.NewClientFromRedisClient(q.redis)
	return l.run(q.b, func(ctx context.Context, number, _ int) error {
		_, err := client.EnqueueContext(ctx, asynq.NewTask("job", bodyOf(number)))
		return err
	})
}

// drain runs many servers, because each fetches one job at a time and waits for its fsync.
func (q *asynqQueue) drain(jobs int) time.Duration {
	var mu sync.Mutex
	starts, all := make([]start, 0, jobs), make(chan struct{})
	handle := asynq.HandlerFunc(func(_ context.Context, task *asynq.Task) error {
		mu.Lock()
		defer mu.Unlock()
		if starts = append(starts, start{number: numberOf(task.Payload())}); len(starts) == jobs {
			close(all)
		}
		return nil
	})
	servers := make([]*asynq.Server, 64)
	began := now()
	for i := range servers {
		servers[i] = asynq.NewServerFromRedisClient(q.redis, asynq.Config{
			Concurrency: 4, TaskCheckInterval: 100 * time.Millisecond, LogLevel: asynq.ErrorLevel,
		})
		must(q.b, servers[i].Start(handle))
	}
	select {
	case <-all:
	case <-time.After(sluicetest.Patience):
		q.b.Error("not every job arrived")
	}
	took := now() - began // the last few settlements are not timed
	var stopped sync.WaitGroup
	for _, server := range servers {
		stopped.Go(server.Shutdown)
	}
	stopped.Wait()
	must(q.b, eachOnce(starts))
	return took
}
