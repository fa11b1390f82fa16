// Package access decides who may do what: the tokens of the configuration, and
// what stands in for them on a node that has none.
package access

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/sluice/sluice/internal/wire"
)

const (
	// MaxTokens bounds the cost of a comparison with them all.
	MaxTokens = 1000
	// maxSecret keeps a secret well within NATS's CONNECT line.
	maxSecret = 512
	// strongSecret is the least length at which a random secret is beyond guessing.
	strongSecret = 16
)

// Roles is a set of roles.
type Roles uint8

// The roles.
const (
	Submit Roles = 1 << iota
	Check
	Consume
	Read
	Admin // includes those above
	// Streams is the use of the embedded NATS server's JetStream. Its holders can
	// hear each other, so it goes with no other role.
	Streams

	// Any is every role.
	Any = Streams<<1 - 1
)

// RoleNames are the roles as the configuration writes them, lowest bit first.
var RoleNames = []string{"submit", "check", "consume", "read", "admin", "streams"}

// String joins the names with "or".
func (r Roles) String() string {
	var names []string
	for i, name := range RoleNames {
		if r&(1<<i) != 0 {
			names = append(names, name)
		}
	}
	return strings.Join(names, " or ")
}

// A Digest stands for a secret, which is itself not kept and so cannot be logged.
type Digest [sha256.Size]byte

// A Secret is what is kept of a token's secret.
type Secret struct {
	Digest Digest
	Weak   bool // short enough to be guessed
}

// ParseSecret refuses what could not be sent in a header. Its error never quotes the text.
func ParseSecret(text string) (Secret, error) {
	switch {
	case text == "":
		return Secret{}, errors.New("is empty: make one with openssl rand -hex 24")
	case len(text) > maxSecret:
		return Secret{}, fmt.Errorf("is longer than %d characters", maxSecret)
	case strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' }):
		return Secret{}, errors.New("has a space or a character outside printable ASCII: make one with openssl rand -hex 24")
	}
	return Secret{Digest: sha256.Sum256([]byte(text)), Weak: len(text) < strongSecret}, nil
}

// A Token is what the holder of one secret may do.
type Token struct {
	Name   string
	Secret Secret
	Roles  Roles
	Queues []string // nil for every queue

	serial int // given by a Gate
}

// anonymous is whoever asks a node that has no tokens.
var anonymous = &Token{Name: "anonymous", Roles: Any}

// Anonymous reports whether t stands for the callers of a node without tokens.
func (t *Token) Anonymous() bool { return t == anonymous }

// ID is t's name, made to differ from that of every earlier version of t in its [Gate].
func (t *Token) ID() string { return t.Name + "-" + strconv.Itoa(t.serial) }

// Can reports whether t has one of the roles.
func (t *Token) Can(roles Roles) bool {
	return t.Roles&roles != 0 || t.Roles&Admin != 0 && roles&^Streams != 0
}

// Scoped reports whether t is for some queues only.
func (t *Token) Scoped() bool { return t.Queues != nil }

// Covers reports whether the queue is within t's scope.
func (t *Token) Covers(queue string) bool { return !t.Scoped() || slices.Contains(t.Queues, queue) }

// CanSend reports whether t may make a NATS request. A check has no queue.
func (t *Token) CanSend(verb, queue string) bool {
	switch verb {
	case wire.VerbSubmit, wire.VerbBatch:
		return t.Can(Submit) && t.Covers(queue)
	case wire.VerbPull, wire.VerbSettle:
		return t.Can(Consume) && t.Covers(queue)
	}
	return verb == wire.VerbCheck && t.Can(Check)
}

func (t *Token) same(other *Token) bool {
	return t.Name == other.Name && t.Secret == other.Secret && t.Roles == other.Roles &&
		t.Scoped() == other.Scoped() && slices.Equal(t.Queues, other.Queues)
}
