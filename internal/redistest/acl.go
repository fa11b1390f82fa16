package redistest

import (
	"context"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	user         = "sluice"
	userPassword = "not-for-the-log"
)

// DocumentedACL returns the rules of the ACL SETUSER command in a page of the docs,
// and after them those that its table adds for each of the named cases.
func DocumentedACL(t testing.TB, page string, cases ...string) (rules []string) {
	t.Helper()
	text, err := os.ReadFile(page)
	if err != nil {
		t.Fatal(err)
	}
	patterns := []string{`(?m)^ACL SETUSER ` + user + ` on >PASSWORD (.*)$`}
	for _, name := range cases {
		patterns = append(patterns, `(?m)^\| `+regexp.QuoteMeta(name)+"[^|]*\\| `([+&][^`]*)`")
	}
	for _, pattern := range patterns {
		found := regexp.MustCompile(pattern).FindSubmatch(text)
		if found == nil {
			t.Fatalf("%s has nothing like %s", page, pattern)
		}
		rules = append(rules, strings.Fields(strings.ReplaceAll(string(found[1]), `\|`, "|"))...)
	}
	return rules
}

// SetUser gives the user of [AsUser] exactly these rules.
func (s *Server) SetUser(rules ...string) {
	s.t.Helper()
	args := []any{"acl", "setuser", user, "reset", "resetchannels", "on", ">" + userPassword}
	for _, rule := range rules {
		args = append(args, rule)
	}
	if err := s.client.Do(context.Background(), args...).Err(); err != nil {
		s.t.Fatal(err)
	}
}

// AsUser adds the credentials of [Server.SetUser] to a URL that has none.
func AsUser(url string) string {
	return strings.Replace(url, "://", "://"+user+":"+userPassword+"@", 1)
}

// Denied returns, in order, the commands and keys that the server's ACLs have refused.
func (s *Server) Denied() (objects []string) {
	s.t.Helper()
	entries, err := s.client.ACLLog(context.Background(), 128).Result()
	if err != nil {
		s.t.Fatal(err)
	}
	for _, entry := range entries {
		objects = append(objects, entry.Object)
	}
	slices.Sort(objects)
	return slices.Compact(objects)
}
