package cluster

import (
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

func config(n int64, per time.Duration) queue.Config {
	cfg := queue.DefaultConfig()
	cfg.Rate, cfg.Lease, cfg.Capacity = algorithms.Rate{N: n, Period: per}, 10*time.Minute, 100_000
	return cfg
}

func fast() queue.Config {
	cfg := config(100_000, time.Second)
	cfg.Burst = 1000
	return cfg
}

// A rig starts nodes on a real NATS, each with the queue q.
type rig struct {
	t          *testing.T
	servers    *natstest.Cluster
	cfg        queue.Config
	registries []*prometheus.Registry // one for each node
}

func newRig(t *testing.T, cfg queue.Config) *rig {
	t.Parallel()
	return &rig{t: t, servers: natstest.Start(t), cfg: cfg}
}

// start returns the queue on a new node whose clock is ahead by skew, once that node has joined.
func (r *rig) start(skew time.Duration, options ...nats.Option) *Queue {
	r.t.Helper()
	opts := Options{Name: fmt.Sprint("n", len(r.registries))}
	opts.Logger = slog.New(slog.NewTextHandler(r.t.Output(), nil)).With("on", opts.Name)
	registry := prometheus.NewRegistry()
	opts.Metrics, r.registries = registry, append(r.registries, registry)
	n := must(join(r.servers.Connect(append(options, nats.ReconnectBufSize(-1))...), opts, func() time.Time { return time.Now().Add(skew) }))
	r.t.Cleanup(n.Close)
	q := must(n.Add("q", r.cfg))
	r.await("the node to join", func() bool {
		return q.Ready() == nil && !slices.ContainsFunc(n.Nodes(), func(s queue.NodeStatus) bool { return s.State == "joining" })
	})
	return q
}

// pair returns the queue on its owner, and on another node.
func (r *rig) pair() (owner, other *Queue) { return r.start(0), r.start(0) }

func (r *rig) await(what string, done func() bool) {
	r.t.Helper()
	for deadline := time.Now().Add(40 * time.Second); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.t.Fatalf("waited in vain for %s", what)
		}
	}
}

func (r *rig) submit(q *Queue, subs ...queue.Submission) (jobs []queue.Job) {
	r.t.Helper()
	for _, a := range q.Submit(r.t.Context(), subs...) {
		if a.Err != nil {
			r.t.Fatal(a.Err)
		}
		jobs = append(jobs, a.Job)
	}
	return jobs
}

func (r *rig) pull(q *Queue) queue.Job {
	r.t.Helper()
	jobs, err := q.Pull(r.t.Context(), durable.Pull{Max: 1, Wait: 40 * time.Second})
	if err != nil || len(jobs) != 1 {
		r.t.Fatalf("pulled %d jobs: %v", len(jobs), err)
	}
	return jobs[0]
}

func (r *rig) settle(q *Queue, s queue.Settlement) {
	r.t.Helper()
	if refusals, err := q.Settle(r.t.Context(), s); err != nil || refusals[0] != nil {
		r.t.Fatalf("settling: %v, %v", refusals, err)
	}
}

// metric returns a gauge or a counter of the node with the given number.
func (r *rig) metric(node int, name string) float64 {
	for _, family := range must(r.registries[node].Gather()) {
		if m := family.GetMetric()[0]; family.GetName() == name {
			return m.GetGauge().GetValue() + m.GetCounter().GetValue()
		}
	}
	return 0
}

func (r *rig) waitingPulls() float64 { return r.metric(0, "sluice_queue_waiting_pulls") }

func owns(q *Queue) bool { return q.route.Load().served }
