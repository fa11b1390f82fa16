package queue

// NodeStatus describes one live node of a cluster, as another sees it.
type NodeStatus struct {
	Name   string   `json:"name"`
	ID     string   `json:"id"`     // new with each start
	Self   bool     `json:"self"`   // it is the node that was asked
	State  string   `json:"state"`  // joining, active or leaving
	Queues []string `json:"queues"` // those that it owns
	// ConfigDiffers says that its configuration is not that of the node that was asked.
	ConfigDiffers bool `json:"config_differs"`
}
