package main

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sluice/sluice/internal/redistest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/workers"
)

const (
	limitsPage     = "../../docs/limits.md"
	countedInRedis = "limits are counted in Redis"
)

// useEveryKindOfLimit checks, resets, refunds and spends as a budget every algorithm,
// from many callers at once, and wants exact counts and no store error.
func useEveryKindOfLimit(t *testing.T, url string) {
	kinds := []string{"token_bucket", "leaky_bucket", "fixed_window", "sliding_log", "sliding_counter"}
	config := "limits:\n  daily: {algorithm: sliding_log, rate: 5/day}\n  each: {rate: 2/day}\n  brief: {algorithm: sliding_log, rate: 2/20ms}\n"
	for _, kind := range kinds {
		config += fmt.Sprintf("  %s: {algorithm: %[1]s, rate: 3/365d}\n  %[1]s-eventual: {algorithm: %[1]s, rate: 3/365d, consistency: eventual}\n", kind)
	}
	n := sluicetest.Start(t, config+`
queues:
  q: {rate: 100000/s, burst: 1000, budgets: [{limit: daily}, {limit: each, per_key: true}]}
  full: {rate: 1/s, capacity: 1, overflow: reject, limits: [token_bucket, fixed_window, sliding_log, sliding_counter]}
`, "SLUICE_REDIS_URL="+url+"?timeout=20s")
	client := clientsOf(t, n)["nats"]
	for _, kind := range kinds {
		for _, limit := range []string{kind, kind + "-eventual"} {
			var passed atomic.Int64
			var callers sync.WaitGroup
			for i := range 100 {
				callers.Go(func() {
					v, err := client.Check(t.Context(), workers.Check{Limit: limit, Key: fmt.Sprint(i % 20)})
					if err != nil || v.Results[0].Degraded {
						t.Errorf("%s: %+v, %v", limit, v, err)
					} else if v.Allowed {
						passed.Add(1)
					}
				})
			}
			callers.Wait()
			if got := passed.Load(); got < 60 || got > 60 && limit == kind || got > 80 {
				t.Errorf("%s: %d passed, want 3 for each of 20 keys", limit, got)
			}
		}
		n.Do("POST /v1/limits/"+kind+"/reset", `{"key": "0"}`).Want(http.StatusOK)
		n.Do("POST /v1/check", oneCheck(kind, "0")).Want(http.StatusOK)
	}
	briefly := 0
	n.Await("a log to drop its old marks", func() bool {
		if resultOf(n, "brief", "k").Allowed {
			briefly++
		}
		return briefly == 6
	})

	n.Do("POST /v1/queues/full/jobs", "", "Sluice-Key: k").Want(http.StatusAccepted)
	for range 4 {
		n.Do("POST /v1/queues/full/jobs", "", "Sluice-Key: k").WantProblem(http.StatusTooManyRequests, "queue_full", "")
	}
	for key := range strings.SplitSeq("aaabbbccc", "") {
		submit(n, "x", "Sluice-Key: "+key)
	}
	if left := leaving(t, n, 5); len(left) != 5 || slices.ContainsFunc([]string{"a", "b", "c"}, func(key string) bool { return strings.Count(left, key) > 2 }) {
		t.Errorf("the jobs of the keys %q left", left)
	}
	n.Stop()
	if log := n.Log(); !strings.Contains(log, countedInRedis) || strings.Contains(log, "on_store_error") || strings.Contains(log, "not recorded") {
		t.Errorf("the log is\n%s", log)
	}
}

func TestEverythingWorksUnderTheDocumentedACL(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	redis.SetUser(redistest.DocumentedACL(t, limitsPage)...)
	useEveryKindOfLimit(t, redistest.AsUser(redis.URL()))
	if denied := redis.Denied(); !slices.Equal(denied, []string{"config|get", "info"}) {
		t.Errorf("the ACL refused %v, want only the two ways to read the eviction policy", denied)
	}
}

func TestEverythingWorksBehindOneEndpoint(t *testing.T) {
	t.Parallel()
	for name, url := range map[string]func(*testing.T) string{
		"a cluster of one node":              func(t *testing.T) string { return redistest.StartOneNodeCluster(t).URL() },
		"a proxy that goes by the first key": func(t *testing.T) string { return redistest.StartProxy(t, "").URL() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			useEveryKindOfLimit(t, url(t))
		})
	}
}

func TestTheLogNamesWhatIsWrongWithRedis(t *testing.T) {
	t.Parallel()
	wantCause := func(t *testing.T, n *sluicetest.Node, cause string) {
		t.Helper()
		n.AwaitLog(cause)
		if log := n.Log(); strings.Contains(log, countedInRedis) || strings.Contains(log, "not-for-the-log") {
			t.Errorf("the log is\n%s", log)
		}
	}
	t.Run("an ACL without TIME, until it is mended", func(t *testing.T) {
		t.Parallel()
		redis, rules := redistest.Start(t), redistest.DocumentedACL(t, limitsPage)
		redis.SetUser(append(rules, "-time")...)
		n := sluicetest.Start(t, onlyLimits, "SLUICE_REDIS_URL="+redistest.AsUser(redis.URL())+"?timeout=20s")
		wantCause(t, n, "ACL forbids TIME")
		redis.SetUser(rules...)
		n.AwaitLog(countedInRedis)
	})
	t.Run("a replica", func(t *testing.T) {
		t.Parallel()
		replica := redistest.Start(t, redistest.Config("replicaof "+strings.Replace(redistest.Start(t).Addr(), ":", " ", 1)))
		wantCause(t, sluicetest.Start(t, onlyLimits, patientURL(replica)), "is a replica")
	})
	t.Run("an evicting policy, in a Redis that comes up later", func(t *testing.T) {
		t.Parallel()
		redis := redistest.Start(t, redistest.Config("maxmemory-policy allkeys-lru"))
		redis.Stop()
		n := sluicetest.Start(t, onlyLimits, patientURL(redis))
		redis.Restart()
		wantCause(t, n, "maxmemory-policy is allkeys-lru")
	})
}
