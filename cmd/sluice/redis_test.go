package main

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sluice/sluice/internal/redistest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/workers"
)

// patientURL keeps a busy machine from being taken for a failing Redis.
func patientURL(redis *redistest.Server) string {
	return "SLUICE_REDIS_URL=" + redis.URL() + "?timeout=20s"
}

// checkAtOnce makes so many checks in parallel, over every way to every node, and
// returns in order what remained after each that passed.
func checkAtOnce(t *testing.T, clients []*workers.Client, limit string, count int) (remaining []int64) {
	var mu sync.Mutex
	var callers sync.WaitGroup
	for i := range count {
		callers.Go(func() {
			v, err := clients[i%len(clients)].Check(t.Context(), workers.Check{Limit: limit, Key: "k"})
			mu.Lock()
			defer mu.Unlock()
			if err != nil || v.Results[0].Degraded {
				t.Errorf("%s: %+v, %v", limit, v, err)
			} else if v.Allowed {
				remaining = append(remaining, v.Results[0].Remaining)
			}
		})
	}
	callers.Wait()
	slices.Sort(remaining)
	return remaining
}

func TestNodesShareTheirLimitsInRedis(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	kinds := []string{"token_bucket", "leaky_bucket", "fixed_window", "sliding_log", "sliding_counter"}
	config := "limits:\n  brief: {rate: 1/50ms}\n"
	for _, kind := range kinds {
		// A period of a year, so that no window ends during the test.
		config += fmt.Sprintf("  %s: {algorithm: %[1]s, rate: 40/365d}\n  %[1]s-eventual: {algorithm: %[1]s, rate: 100/365d, consistency: eventual}\n", kind)
	}
	var clients []*workers.Client
	nodes := []*sluicetest.Node{sluicetest.Start(t, config, patientURL(redis)), sluicetest.Start(t, config, patientURL(redis))}
	for _, n := range nodes {
		ways := clientsOf(t, n)
		clients = append(clients, ways["http"], ways["nats"])
	}

	nodes[0].Do("POST /v1/check", oneCheck("brief", "idle")).Want(http.StatusOK)
	nodes[0].Await("the idle key to leave Redis", func() bool {
		keys, err := redis.Client().DBSize(t.Context()).Result()
		return err == nil && keys == 0
	})

	want := make([]int64, 40)
	for i := range want {
		want[i] = int64(i)
	}
	for _, kind := range kinds {
		if got := checkAtOnce(t, clients, kind, 500); !slices.Equal(got, want) {
			t.Errorf("%s: those that passed left %v", kind, got)
		}
		passed := len(checkAtOnce(t, clients, kind+"-eventual", 300))
		if t.Logf("%s, eventual: %d passed", kind, passed); passed < 100 || passed > 120 {
			t.Errorf("%s: want from 100 to 120", kind)
		}
	}

	nodes[0].Do("POST /v1/limits/sliding_log/reset", `{"key": "k"}`).Want(http.StatusOK)
	nodes[1].Do("POST /v1/check", oneCheck("sliding_log", "k")).Want(http.StatusOK)

	nodes[0].Do("POST /v1/check", oneCheck("sliding_log-eventual", "last")).Want(http.StatusOK)
	nodes[0].Stop()
	if r := resultOf(nodes[1], "sliding_log-eventual", "last"); r.Remaining != 98 {
		t.Errorf("a node that stopped left its spend unreported: %+v", r)
	}
}

func resultOf(n *sluicetest.Node, limit, key string) wire.CheckResult {
	return sluicetest.Decode[wire.CheckResponse](n.Do("POST /v1/check", oneCheck(limit, key))).Results[0]
}

func TestLimitsOutliveTheirRedis(t *testing.T) {
	t.Parallel()
	const password = "not-for-the-log"
	redis := redistest.Start(t, redistest.Password(password))
	redis.Stop()
	n := sluicetest.Start(t, `
limits:
  local: {rate: 2/day}
  allow: {rate: 2/day, on_store_error: allow}
  deny: {rate: 2/day, on_store_error: deny}
  eventual: {rate: 2/day, on_store_error: deny, consistency: eventual}
`, "SLUICE_REDIS_URL="+redis.URL())

	wantFallbacks := func(key string) {
		t.Helper()
		for limit, want := range map[string][]bool{"local": {true, true, false}, "allow": {true, true, true}, "deny": {false}, "eventual": {false}} {
			for i := range want {
				if r := resultOf(n, limit, key); r.Allowed != want[i] || !r.Degraded {
					t.Errorf("%s: check %d of %s: %+v", key, i, limit, r)
				}
			}
		}
	}
	fresh := 0
	wantRecovery := func() {
		t.Helper()
		n.Await("a verdict from Redis", func() bool {
			fresh++
			key := fmt.Sprint(fresh)
			return resultOf(n, "deny", key).Remaining == 1 && resultOf(n, "deny", key).Allowed && resultOf(n, "eventual", key).Allowed
		})
	}
	wantFallbacks("never up")
	n.Do("POST /v1/limits/local/reset", `{"key": "k"}`).WantProblem(http.StatusServiceUnavailable, "unavailable", "Redis")
	n.Do("POST /v1/check", `{"checks": [{"limit": "allow", "cost": 3}]}`).WantProblem(422, "cost_exceeds_limit", "at most 2")
	redis.Restart()
	wantRecovery()

	redis.Freeze()
	wantFallbacks("frozen")
	redis.Thaw()
	wantRecovery()

	if err := redis.Client().ScriptFlush(t.Context()).Err(); err != nil {
		t.Fatal(err)
	}
	wantRecovery()

	redis.Stop()
	wantFallbacks("stopped")
	redis.Restart()
	wantRecovery()

	if n.Metric(`sluice_limit_store_errors_total{limit="allow"}`) != 9 {
		t.Error("the store's errors are miscounted")
	}
	n.Stop()
	if log := n.Log(); strings.Contains(log, password) || !strings.Contains(log, "Redis does not answer") || !strings.Contains(log, "answers again") {
		t.Errorf("the log is\n%s", log)
	}
}

func TestABadRedisURLIsRefusedWithoutItsPassword(t *testing.T) {
	t.Parallel()
	n := sluicetest.New(t, onlyLimits, "SLUICE_REDIS_URL=redis://:not-for-the-log@127.0.0.1:port")
	n.Launch()
	if code := n.AwaitExit(); code != 1 || !strings.Contains(n.Log(), "SLUICE_REDIS_URL") || strings.Contains(n.Log(), "not-for-the-log") {
		t.Errorf("exit %d: %s", code, n.Log())
	}
}
