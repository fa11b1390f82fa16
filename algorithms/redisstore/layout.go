package redisstore

import "slices"

// A layout says which keys may share a script. A store's changes at most once, when
// an endpoint turns out to be in front of shards, so an operation takes it at its start.
type layout struct{ sharded bool }

func (s *Store) layout() layout { return layout{s.sharded.Load()} }

// tag returns the same text for keys that may share a script.
func (l layout) tag(key string) string {
	if l.sharded {
		return tagOf(key)
	}
	return ""
}

// spans reports whether the steps cannot share a script.
func (l layout) spans(steps []step) bool {
	return l.sharded && slices.ContainsFunc(steps, func(other step) bool { return tagOf(other.key) != tagOf(steps[0].key) })
}

// part takes steps that can share a script.
func (l layout) part(verb op, steps []step) *part {
	return &part{request: request{op: verb, steps: steps}, tag: l.tag(steps[0].key)}
}
