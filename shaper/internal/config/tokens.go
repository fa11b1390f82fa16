package config

import (
	"fmt"
	"slices"

	"github.com/sluice/sluice/internal/spelling"
	"github.com/sluice/sluice/shaper/internal/access"
)

const tokenExample = `{name: checkout, secret: "${CHECKOUT_TOKEN}", can: [submit]}`

var role = oneOf(access.RoleNames...)

// readTokens reads the section once the queues are known. No problem quotes
// what could be a secret, even one that was written in the wrong place.
func (f *File) readTokens(v *value) {
	if v == nil || !v.notScalar("a list such as ["+tokenExample+"]") {
		return
	}
	v.list("a list such as ["+tokenExample+"]", func(item *value) {
		if !item.notScalar("a section such as " + tokenExample) {
			return
		}
		token := f.readToken(item)
		for _, earlier := range f.Tokens {
			if item.has("name") && token.Name == earlier.Name {
				item.reportAt([]string{"name"}, "there is already a token named "+token.Name)
			}
			if item.has("secret") && token.Secret == earlier.Secret {
				item.reportAt([]string{"secret"}, "is also that of the token "+earlier.Name+": give each its own")
			}
		}
		if len(f.Tokens) < access.MaxTokens {
			f.Tokens = append(f.Tokens, token)
		}
	})
	if n := len(v.node.items); n > access.MaxTokens {
		v.report(fmt.Sprintf("has %d tokens, and the most is %d", n, access.MaxTokens))
	}
}

func (f *File) readToken(v *value) (t access.Token) {
	known, before := []string{"name", "secret", "can", "queues"}, len(v.reader.found)
	v.fields([]field{
		{"name", nameOf("a token").into(&t.Name)},
		{"secret", func(v *value) {
			t.Secret, _ = confidential(v, `a secret such as "${CHECKOUT_TOKEN}"`, access.ParseSecret)
		}},
		{"can", func(v *value) { t.Roles = readRoles(v) }},
		{"queues", func(v *value) { t.Queues = f.readScope(v) }},
	})
	// A missing space or quote turns a secret into the name of a field.
	for i, p := range v.reader.found[before:] {
		if depth := len(v.path()); len(p.path) > depth && !slices.Contains(known, p.path[depth]) {
			if _, misspelt := spelling.Nearest(p.path[depth], known); !misspelt {
				v.reader.found[before+i].path = p.path[:depth]
			}
		}
	}
	for _, required := range known[:3] {
		if v.children[required] == nil && !v.failed {
			v.reportAt([]string{required}, "is missing: every token has "+required+", as in "+tokenExample)
		}
	}
	if t.Roles&access.Streams != 0 && (t.Roles != access.Streams || t.Scoped()) {
		v.reportAt([]string{"can"}, "streams goes with no other role and no queues, since its holders can hear each other: give it a token of its own")
	}
	return t
}

func readRoles(v *value) (roles access.Roles) {
	v.list("a list of roles, such as [submit, check]", func(item *value) {
		if name, ok := role.read(item); ok {
			roles |= 1 << slices.Index(access.RoleNames, name)
		}
	})
	if len(v.node.items) == 0 && !v.failed {
		v.report("is empty: name at least one of " + either(access.RoleNames))
	}
	return roles
}

func (f *File) readScope(v *value) (queues []string) {
	root := v.parent.parent.parent
	v.list("a list of queues, such as [orders]", func(item *value) {
		name, ok := nameOf("a queue").read(item)
		queues = append(queues, name)
		if _, defined := f.Queues[name]; ok && !defined && !root.unreadable("queues") {
			item.report(undefined("queue", name, f.Queues))
		}
	})
	if len(v.node.items) == 0 && !v.failed {
		v.report("is empty: name the token's queues, or remove it for all of them")
	}
	slices.Sort(queues)
	return slices.Compact(queues)
}
