package redisstore_test

import (
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
)

// holder returns the index of the node that holds the bucket of a key.
func holder(t *testing.T, cluster *redistest.Cluster, key string) int {
	return slices.IndexFunc(cluster.Nodes, func(node *redistest.Server) bool {
		return len(node.Client().Keys(t.Context(), "sluice:b:api{:"+key+"}").Val()) == 1
	})
}

func TestCluster(t *testing.T) {
	t.Parallel()
	cluster := redistest.StartCluster(t)
	s := open(t, cluster.URL(), redisstore.Options{})

	t.Run("each shard holds its keys' limits", func(t *testing.T) {
		passed := crowd(t, s, 1500, func(i int) []algorithms.Check { return []algorithms.Check{bucket(t, strconv.Itoa(i%30))} })
		if passed != 30*40 {
			t.Errorf("%d passed, want 1,200", passed)
		}
		for i, node := range cluster.Nodes {
			if node.Client().DBSize(t.Context()).Val() == 0 {
				t.Errorf("node %d holds no key", i)
			}
		}
	})

	t.Run("calls across slots never pass too many, and keep nothing when denied", func(t *testing.T) {
		user := func(i int) algorithms.Check {
			return check(t, algorithms.Config{Algorithm: algorithms.SlidingLog}, "40/day", "user"+strconv.Itoa(i%10))
		}
		passed := crowd(t, s, 300, func(i int) []algorithms.Check { return []algorithms.Check{user(i), bucket(t, "all")} })
		var spent int64
		for i := range 10 {
			spent += 40 - recovered(t, s, user(i))
		}
		if passed != 40 || spent != 40 {
			t.Errorf("%d passed and the users spent %d, want 40", passed, spent)
		}
	})

	t.Run("a slot moves", func(t *testing.T) {
		const key = "sluice:b:api{:moving}"
		c := bucket(t, "moving")
		spend(t, s, c, 39)
		at := holder(t, cluster, "moving")
		from, to := cluster.Nodes[at], cluster.Nodes[(at+1)%3]
		do := func(node *redistest.Server, args ...any) any {
			answer, err := node.Client().Do(t.Context(), args...).Result()
			if err != nil {
				t.Fatal(args, err)
			}
			return answer
		}
		slot, fromID, toID := do(from, "cluster", "keyslot", key), do(from, "cluster", "myid"), do(to, "cluster", "myid")
		do(to, "cluster", "setslot", slot, "importing", fromID)
		do(from, "cluster", "setslot", slot, "migrating", toID)
		spend(t, s, c, 38)
		host, port, _ := net.SplitHostPort(to.Addr())
		do(from, "migrate", host, port, key, 0, patience.Milliseconds())
		do(to, "script", "flush")
		spend(t, s, c, 37)
		do(to, "cluster", "setslot", slot, "node", toID)
		do(from, "cluster", "setslot", slot, "node", toID)
		spend(t, s, c, 36)
	})

	t.Run("the URL of a single server gets a hint", func(t *testing.T) {
		single := open(t, cluster.Nodes[(holder(t, cluster, "0")+1)%3].URL(), redisstore.Options{})
		if _, err := ask(t, single, bucket(t, "0")); err == nil || !strings.Contains(err.Error(), "redis+cluster://") {
			t.Error(err)
		}
	})

	t.Run("a dead shard fails only its own keys", func(t *testing.T) {
		dead, other := holder(t, cluster, "0"), ""
		for i := 0; other == ""; i++ {
			if spend(t, s, bucket(t, "live"+strconv.Itoa(i)), 39); holder(t, cluster, "live"+strconv.Itoa(i)) != dead {
				other = "live" + strconv.Itoa(i)
			}
		}
		cluster.Nodes[dead].Stop()
		for range 5 {
			if _, err := s.Check(t.Context(), []algorithms.Check{bucket(t, other), bucket(t, "0")}); err == nil {
				t.Fatal("a dead shard gave a verdict")
			}
		}
		spend(t, s, bucket(t, other), 38)
		cluster.Nodes[dead].Restart()
		if left := recovered(t, s, bucket(t, "0")); left != 40 {
			t.Errorf("%d remain on a shard restarted empty", left)
		}
	})

	t.Run("it opens while the cluster is down", func(t *testing.T) {
		cluster.Nodes[0].Stop()
		opts, _ := failing()
		late := open(t, cluster.URL(), opts)
		for range 5 {
			refused(t, late, bucket(t, "late"))
		}
		cluster.Nodes[0].Restart()
		recovered(t, late, bucket(t, "late"))
	})
}
