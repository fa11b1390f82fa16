package access

import (
	"crypto/sha256"
	"crypto/subtle"
	"slices"
	"sync"
	"sync/atomic"
)

// A Gate holds the tokens in force. The zero value has none, and admits
// everyone. It is safe for concurrent use.
type Gate struct {
	// Hosts are the names under which a node without tokens answers, beside
	// localhost and IP addresses; "*" is any. Set it before the first request.
	Hosts []string

	tokens atomic.Pointer[[]*Token]

	mu     sync.Mutex // held while replacing
	serial int
}

// Replace puts the tokens in force at once. One that has not changed keeps its
// pointer, by which those who hold on to a token can tell that it is still good.
func (g *Gate) Replace(tokens []Token) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old, fresh := g.Tokens(), make([]*Token, len(tokens))
	for i, token := range tokens {
		if at := slices.IndexFunc(old, token.same); at >= 0 {
			fresh[i] = old[at]
			continue
		}
		g.serial++
		token.serial, fresh[i] = g.serial, &token
	}
	g.tokens.Store(&fresh)
}

// Tokens returns the tokens in force, which must not be changed.
func (g *Gate) Tokens() []*Token {
	if tokens := g.tokens.Load(); tokens != nil {
		return *tokens
	}
	return nil
}

// Open reports whether there are no tokens.
func (g *Gate) Open() bool { return len(g.Tokens()) == 0 }

// Holds reports whether a token that [Gate.Find] returned is still in force.
func (g *Gate) Holds(t *Token) bool {
	tokens := g.Tokens()
	return slices.Contains(tokens, t) || t.Anonymous() && len(tokens) == 0
}

// Find returns the token with the secret, or nil. With no tokens, it returns
// the anonymous one. It compares digests, and all of them, so its time tells
// nothing of any secret's length or contents.
func (g *Gate) Find(secret string) (found *Token) {
	tokens := g.Tokens()
	if len(tokens) == 0 {
		return anonymous
	}
	digest := sha256.Sum256([]byte(secret))
	for _, token := range tokens {
		if subtle.ConstantTimeCompare(digest[:], token.Secret.Digest[:]) == 1 {
			found = token
		}
	}
	return found
}
