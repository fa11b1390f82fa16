package sluicetest

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// A Cluster is several nodes on one NATS, named n0, n1 and so on.
type Cluster []*Node

// StartCluster returns nodes that are ready and have shared the queues out.
func StartCluster(t testing.TB, natsURL string, size int, config string, env ...string) Cluster {
	t.Helper()
	c := make(Cluster, size)
	for i := range c {
		c[i] = New(t, config, append([]string{"SLUICE_NATS_URL=" + natsURL, fmt.Sprint("SLUICE_NODE_NAME=n", i)}, env...)...)
		c[i].Listen()
	}
	c.Settle()
	return c
}

// Nodes returns the live nodes as n sees them.
func (n *Node) Nodes() []queue.NodeStatus {
	n.t.Helper()
	return Decode[wire.NodeList](n.Do("GET /v1/nodes", "").Want(http.StatusOK)).Nodes
}

// Settle waits until each node is ready, and sees just these nodes with their share of the queues.
func (c Cluster) Settle() {
	for _, n := range c {
		n.t.Helper()
		n.Await("the queues to be shared out", func() bool {
			var counts []int
			for _, other := range n.Nodes() {
				if other.State != "active" {
					return false
				}
				counts = append(counts, len(other.Queues))
			}
			return len(counts) == len(c) && slices.Max(counts)-slices.Min(counts) <= 1 && n.Do("GET /readyz", "").Status == http.StatusOK
		})
	}
}

// Split returns the owner of a queue, and the other nodes.
func (c Cluster) Split(queueName string) (owner *Node, others Cluster) {
	c[0].t.Helper()
	c[0].Await("an owner of "+queueName, func() bool {
		i := slices.IndexFunc(c, func(n *Node) bool {
			return slices.ContainsFunc(n.Nodes(), func(s queue.NodeStatus) bool { return s.Self && slices.Contains(s.Queues, queueName) })
		})
		if i >= 0 {
			owner, others = c[i], slices.Delete(slices.Clone(c), i, i+1)
		}
		return i >= 0
	})
	return owner, others
}
