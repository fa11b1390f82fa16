package shaper

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/cluster"
)

const maxNodeName = 128

func checkNodeName(name string) error {
	if len(name) > maxNodeName || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return fmt.Errorf("must be one line of up to %d bytes, not %.40q", maxNodeName, name)
	}
	return nil
}

// join makes this process a node. On its embedded server it is the only one.
func (b *broker) join(s *Settings, http net.Addr, digest string, opts durable.Options) (*cluster.Node, error) {
	host, _ := os.Hostname()                       // the port alone still tells something
	_, port, _ := net.SplitHostPort(http.String()) // a listener's address has one
	opts.Storage = b.storage
	node, err := cluster.Join(b.logs.Conn, cluster.Options{
		Options: opts, Domain: s.NATSDomain, Calls: b.api.Conn, Alone: b.server != nil, Config: digest, Name: cmp.Or(s.NodeName, host+":"+port),
	})
	b.nodes.node.Store(node)
	return node, err
}

// A census counts the live nodes for what is made before the node is.
type census struct{ node atomic.Pointer[cluster.Node] }

func (c *census) live() int {
	if node := c.node.Load(); node != nil {
		return node.Live()
	}
	return 1
}

// warnOfUnsharedLimits logs, each time that there come to be several nodes, that
// limits kept in memory are not kept together.
func warnOfUnsharedLimits(ctx context.Context, node *cluster.Node, unshared func() bool, logger *slog.Logger) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for warned := false; ; {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		nodes := node.Live()
		due := nodes > 1 && unshared()
		if due && !warned {
			logger.Warn("without SLUICE_REDIS_URL each node counts limits and budgets alone, so together they allow that many times the rate",
				"nodes", nodes)
		}
		warned = due
	}
}
