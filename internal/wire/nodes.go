package wire

import "github.com/sluice/sluice/queue"

// NodeList is every live node, as the one that answers sees them.
type NodeList struct {
	Nodes []queue.NodeStatus `json:"nodes"`
}
