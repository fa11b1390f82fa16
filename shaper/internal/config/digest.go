package config

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"slices"
	"strings"
)

// digest sums a file's values, with its variables filled in. Comments, quoting,
// anchors and the order of a mapping's keys make no difference.
func digest(root *node, env environment) string {
	sum := sha256.New()
	root.writeTo(sum, env)
	return hex.EncodeToString(sum.Sum(nil))
}

func (n *node) writeTo(w io.Writer, env environment) {
	var text string
	if n.kind == kindScalar {
		text, _ = env.expand(n.text) // the reader has reported any fault
	}
	fmt.Fprintf(w, "%d %q %d %d ", n.kind, text, len(n.items), len(n.entries))
	for _, item := range n.items {
		item.writeTo(w, env)
	}
	for _, e := range slices.SortedFunc(slices.Values(n.entries), func(a, b *entry) int { return strings.Compare(a.key, b.key) }) {
		fmt.Fprintf(w, "%q ", e.key)
		e.node.writeTo(w, env)
	}
}
