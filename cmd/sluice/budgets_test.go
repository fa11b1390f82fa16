package main

import (
	"net/http"
	"testing"

	"github.com/sluice/sluice/internal/redistest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const budgeted = `
limits:
  daily: {algorithm: sliding_log, rate: 100/day}
  each: {rate: 2/day, unit: requests}
queues:
  q:
    rate: 100000/s
    burst: 1000
    budgets: [{limit: daily}, {limit: each, per_key: true}]
`

// leaving pulls one job at a time until none comes, and returns their keys.
func leaving(t *testing.T, n *sluicetest.Node, least int) (keys string) {
	t.Helper()
	for {
		request := `{"wait": "200ms"}`
		if len(keys) < least {
			request = `{"wait": "20s"}`
		}
		jobs := sluicetest.Decode[wire.PullResponse](n.Do("POST /v1/queues/q/pull", request).Want(http.StatusOK)).Jobs
		if len(jobs) == 0 {
			return keys
		}
		job := jobs[0].Job()
		settle(t, n, job.Lease, `"outcome": "done"`)
		keys += job.Key
	}
}

func TestBudgetsHoldAcrossAKill(t *testing.T) {
	t.Parallel()
	for name, env := range map[string]func(*testing.T) []string{
		"memory": func(*testing.T) []string { return nil },
		"redis":  func(t *testing.T) []string { return []string{"SLUICE_REDIS_URL=" + redistest.Start(t).URL()} },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := sluicetest.Start(t, budgeted, env(t)...)
			expect := func(want string, keys ...string) {
				t.Helper()
				for _, key := range keys {
					submit(n, "x", "Sluice-Key: "+key, "Sluice-Cost: 20")
				}
				if got := leaving(t, n, len(want)); got != want {
					t.Fatalf("the jobs of the keys %q left, want %q", got, want)
				}
			}
			n.Do("POST /v1/queues/q/jobs", "x", "Sluice-Cost: 101").WantProblem(422, "cost_exceeds_limit", "daily")
			expect("aa", "a", "a", "a")
			expect("b", "b")
			if got := status(n).Bottleneck; got != queue.BottleneckBudget {
				t.Errorf("the bottleneck is %s", got)
			}
			if got := n.Metric(`sluice_budget_asks_total{queue="q",verdict="denied"}`); got < 1 {
				t.Errorf("%v asks were denied", got)
			}

			n.Kill()
			n.Start()
			expect("cd", "c", "d", "e")
			n.Do("POST /v1/limits/daily/reset", `{"key": ""}`)
			expect("e")
		})
	}
}
