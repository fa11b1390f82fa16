package redistest

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
)

const (
	masterName = "limits"
	slots      = 16384
)

// A Sentinel is a master, its replica and one sentinel that watches them.
type Sentinel struct {
	Master, Replica *Server
	watcher         *Server
}

// StartSentinel returns once the replica could take over.
func StartSentinel(t testing.TB) *Sentinel {
	t.Helper()
	s := &Sentinel{Master: Start(t)}
	s.Replica = Start(t, Config(fmt.Sprint("replicaof ", host, " ", s.Master.port)))
	s.awaitReplica()
	s.watcher = Start(t, func(w *Server) { w.sentinel = true }, Config(
		fmt.Sprint("sentinel monitor ", masterName, " ", host, " ", s.Master.port, " 1"),
		"sentinel down-after-milliseconds "+masterName+" 1000",
		"sentinel failover-timeout "+masterName+" 2000",
	))
	await(t, "the sentinel to find the replica", func() bool {
		replicas := s.watcher.client.Do(context.Background(), "sentinel", "replicas", masterName).Val()
		return strings.Contains(fmt.Sprint(replicas), "master-link-status ok")
	})
	return s
}

// awaitReplica returns once the replica has all that the master has now.
func (s *Sentinel) awaitReplica() {
	s.Master.t.Helper()
	ctx := context.Background()
	await(s.Master.t, "the replica to catch up", func() bool {
		pipe := s.Master.client.Pipeline()
		pipe.Publish(ctx, "redistest", "") // WAIT covers only what its own connection has sent
		copies := pipe.Do(ctx, "wait", 1, 100)
		_, err := pipe.Exec(ctx)
		return err == nil && copies.Val() == int64(1)
	})
}

// URL returns all that redisstore.Open needs to find the master.
func (s *Sentinel) URL() string { return "redis+sentinel://" + s.watcher.Addr() + "/" + masterName }

// Failover kills the master once the replica has caught up, and returns when
// the sentinel names the replica in its place. The two fields change over.
func (s *Sentinel) Failover() {
	s.Master.t.Helper()
	s.awaitReplica()
	s.Master.Stop()
	s.Master, s.Replica = s.Replica, s.Master
	await(s.Master.t, "the sentinel to promote the replica", func() bool {
		address, _ := s.watcher.client.Do(context.Background(), "sentinel", "get-master-addr-by-name", masterName).StringSlice()
		return strings.Join(address, ":") == s.Master.Addr()
	})
}

// A Cluster is three masters with a third of the slots each. Each serves its own
// while another is down.
type Cluster struct{ Nodes []*Server }

// StartCluster returns once every node knows the owner of every slot.
func StartCluster(t testing.TB) *Cluster {
	t.Helper()
	const size = 3
	ctx, c := context.Background(), new(Cluster)
	for i := range size {
		node := Start(t, Config("cluster-enabled yes", "cluster-require-full-coverage no"))
		c.Nodes = append(c.Nodes, node)
		bus := node.client.ConfigGet(ctx, "cluster-port").Val()["cluster-port"]
		pipe := node.client.Pipeline()
		pipe.Do(ctx, "cluster", "set-config-epoch", i+1)
		pipe.ClusterAddSlotsRange(ctx, i*slots/size, (i+1)*slots/size-1)
		if _, err := pipe.Exec(ctx); err != nil {
			t.Fatal(err)
		}
		for _, earlier := range c.Nodes[:i] {
			if err := earlier.client.Do(ctx, "cluster", "meet", host, node.port, bus).Err(); err != nil {
				t.Fatal(err)
			}
		}
	}
	await(t, "the cluster to form", func() bool {
		return !slices.ContainsFunc(c.Nodes, func(node *Server) bool {
			info := node.client.ClusterInfo(ctx).Val()
			return !strings.Contains(info, "cluster_state:ok") || !strings.Contains(info, fmt.Sprint("cluster_slots_ok:", slots))
		})
	})
	return c
}

// URL names one node, from which a client learns the others.
func (c *Cluster) URL() string { return "redis+cluster://" + c.Nodes[0].Addr() }
