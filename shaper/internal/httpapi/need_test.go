package httpapi

import (
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/service"
)

// testGate has a token for each role, and one named "ROLE@QUEUE" for each of two queues. Names are secrets too.
func testGate() *access.Gate {
	var tokens []access.Token
	for i, role := range access.RoleNames {
		for suffix, queues := range map[string][]string{"": nil, "@mine": {"mine"}, "@other": {"other"}} {
			secret, _ := access.ParseSecret(role + suffix)
			tokens = append(tokens, access.Token{Name: role + suffix, Secret: secret, Roles: 1 << i, Queues: queues})
		}
	}
	gate := new(access.Gate)
	gate.Replace(tokens)
	return gate
}

func requestFor(rt route, headers ...string) *http.Request {
	path := regexp.MustCompile(`\{.*?\}`).ReplaceAllString(rt.path, "mine")
	r := httptest.NewRequest(rt.method, "http://localhost:8080"+path, nil)
	if strings.Contains(rt.path, "{queue}") {
		r.SetPathValue("queue", "mine")
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if r.Header.Set(name, value); name == "Host" {
			r.Host = value
		}
	}
	return r
}

// rolesFor says, apart from the table, which roles beside admin may use a route.
func rolesFor(rt route) []string {
	switch last := rt.path[strings.LastIndex(rt.path, "/")+1:]; {
	case last == "token":
		return slices.Clone(access.RoleNames)
	case last == "check":
		return []string{"check"}
	case rt.method == http.MethodGet && last == "{id}":
		return []string{"submit", "read"}
	case rt.method == http.MethodGet:
		return []string{"read"}
	case last == "jobs", last == "batch":
		return []string{"submit"}
	case last == "pull", last == "settle":
		return []string{"consume"}
	}
	return nil
}

func TestEveryRouteRefusesAMissingAWrongAndAnUnderScopedToken(t *testing.T) {
	gate := testGate()
	handler := New(service.New(), gate, nil)
	var unguarded []string
	for _, rt := range routes(nil) {
		if rt.need.public {
			unguarded = append(unguarded, rt.path)
			continue
		}
		refused := func(authorization string, status int, challenge string) {
			w := httptest.NewRecorder()
			handler.ServeHTTP(w, requestFor(rt, "Authorization: "+authorization))
			if got := w.Header().Get("WWW-Authenticate"); w.Code != status || got != `Bearer realm="sluice"`+challenge {
				t.Errorf("%s %s with %q: got %d and %q, want %d", rt.method, rt.path, authorization, w.Code, got, status)
			}
		}
		for _, missing := range []string{"", "Bearer", "Bearer ", "admin", "Basic admin"} {
			refused(missing, http.StatusUnauthorized, "")
		}
		for _, wrong := range []string{"admi", "admin2", "ADMIN", "anonymous"} {
			refused("Bearer "+wrong, http.StatusUnauthorized, `, error="invalid_token"`)
		}
		roles := append(rolesFor(rt), "admin")
		everyScope := rt.path == "/v1/queues" || rt.path == "/v1/token" || roles[0] == "check"
		for _, token := range gate.Tokens() {
			role, scope, _ := strings.Cut(token.Name, "@")
			inScope := scope == "" || everyScope || scope == "mine" && strings.Contains(rt.path, "{queue}")
			if !slices.Contains(roles, role) || !inScope {
				refused("Bearer "+token.Name, http.StatusForbidden, `, error="insufficient_scope"`)
			} else if _, err := rt.need.admit(gate, httptest.NewRecorder(), requestFor(rt, "Authorization: bearer  "+token.Name)); err != nil {
				t.Errorf("%s %s refuses %s: %v", rt.method, rt.path, token.Name, err)
			}
		}
	}
	if !slices.Equal(unguarded, []string{"/healthz", "/readyz", "/readyz/node"}) {
		t.Errorf("these routes need no token: %v", unguarded)
	}
}

func TestANeedThatWasLeftEmptyAdmitsNobody(t *testing.T) {
	for _, gate := range []*access.Gate{testGate(), {}} {
		if _, err := (need{}).admit(gate, httptest.NewRecorder(), requestFor(route{method: "GET", path: "/"}, "Authorization: Bearer admin")); err == nil {
			t.Errorf("admitted, with %d tokens", len(gate.Tokens()))
		}
	}
}

func TestWithoutTokensEveryRouteRefusesWebPages(t *testing.T) {
	gate := &access.Gate{Hosts: []string{"sluice"}}
	handler := New(service.New(), gate, nil)
	for _, rt := range slices.DeleteFunc(routes(nil), func(rt route) bool { return rt.need.public }) {
		for _, page := range []string{
			"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Origin: null", "Origin: http://localhost:3000",
			"Host: rebound.example:8080", "Host: localhost.example:8080", "Host: 127.0.0.1.example:8080",
			"Host: rebound.example:8080|Sec-Fetch-Site: same-origin|X-Forwarded-For: 192.0.2.1",
		} {
			w := httptest.NewRecorder()
			if handler.ServeHTTP(w, requestFor(rt, strings.Split(page, "|")...)); w.Code != http.StatusForbidden {
				t.Errorf("%s %s with %s: got %d", rt.method, rt.path, page, w.Code)
			}
		}
		for _, friend := range []string{
			"Host: 127.0.0.1:8080", "Host: [::1]:8080", "Host: LOCALHOST.", "Host: a.localhost:8080", "Host: sluice:8080",
			"Sec-Fetch-Site: same-origin", "Sec-Fetch-Site: none", "Origin: http://localhost:8080",
		} {
			if _, err := rt.need.admit(gate, httptest.NewRecorder(), requestFor(rt, friend)); err != nil {
				t.Errorf("%s %s with %s: %v", rt.method, rt.path, friend, err)
			}
		}
	}
}
