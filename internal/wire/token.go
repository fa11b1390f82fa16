package wire

// Token is what the caller may do.
type Token struct {
	Name      string   `json:"name"`
	Can       []string `json:"can"`                // with the roles that admin includes
	Queues    []string `json:"queues,omitzero"`    // absent for every queue
	Anonymous bool     `json:"anonymous,omitzero"` // the node has no tokens
}
