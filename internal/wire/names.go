package wire

import (
	"fmt"
	"strings"
)

const nameCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_"

// DefaultNamespace prefixes subjects and streams unless another is set.
const DefaultNamespace = "sluice"

// CheckName refuses what cannot name a queue or a namespace. A name that passes
// is safe in a subject, a stream name, a URL path and a metric label.
func CheckName(name string) error {
	if name == "" || len(name) > 64 || strings.Trim(name, nameCharacters) != "" {
		return fmt.Errorf("%.70q is not a usable name: use 1 to 64 letters, digits, '-' and '_'", name)
	}
	return nil
}

// Stream returns the name of a queue's stream. No name contains the separator,
// so no two pairs share a stream.
func Stream(namespace, queueName string) string { return namespace + "+" + queueName }

// OwnStream returns the name of a stream that belongs to a namespace as a whole. No queue's stream can have it.
func OwnStream(namespace, purpose string) string { return namespace + "++" + purpose }
