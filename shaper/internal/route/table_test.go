package route

import (
	"bufio"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/sluice/sluice/queue"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// limited returns the route "[METHOD ]host/path" with one limit.
func limited(match, limit string, parts ...string) Route {
	r := Default()
	if method, rest, ok := strings.Cut(match, " "); ok {
		r.Methods, match = []string{method}, rest
	}
	slash := strings.Index(match, "/")
	r.Host, r.Path, r.Limits = match[:slash], must(ParsePattern(match[slash:])), []Limit{{Name: limit}}
	for _, part := range parts {
		r.Limits[0].Key = append(r.Limits[0].Key, must(ParsePart(part)))
	}
	return r
}

// read parses a request as the server would. It comes from 192.0.2.1.
func read(table *Table, line string, headers ...string) *Request {
	text := line + " HTTP/1.1\r\n" + strings.Join(append(headers, "\r\n"), "\r\n")
	r := must(http.ReadRequest(bufio.NewReader(strings.NewReader(text))))
	r.RemoteAddr = "192.0.2.1:5000"
	return table.Read(r)
}

// counters writes a ruling's counters as "limit=key limit=key".
func counters(r Ruling) string {
	var all []string
	for _, c := range r.Counters {
		all = append(all, c.Limit+"="+c.Key)
	}
	return strings.Join(all, " ")
}

func TestEverySpellingOfALimitedPathIsCounted(t *testing.T) {
	table := NewTable(Config{Routes: []Route{limited("GET shop.example/orders/{id}", "orders", "path:id"), limited("/", "rest")}})
	for _, c := range []struct{ line, host, want string }{
		{"GET /orders/7", "shop.example", "orders=7"},
		{"GET /orders/7/", "shop.example", "orders=7"},
		{"GET //orders///7", "shop.example", "orders=7"},
		{"GET /x/../orders/./7", "shop.example", "orders=7"},
		{"GET /../../orders/7/x/..", "shop.example", "orders=7"},
		{"GET /x/%2e%2E/orders/%2e/7", "shop.example", "orders=7"},
		{"GET /%6frders/%37", "shop.example", "orders=7"},
		{"GET /orders/7?x=/y", "shop.example", "orders=7"},
		{"HEAD /orders/7", "shop.example", "orders=7"},
		{"get /orders/7", "shop.example", "orders=7"},
		{"GET /orders/7", "SHOP.Example", "orders=7"},
		{"GET /orders/7", "shop.example:8443", "orders=7"},
		{"GET /orders/7", "shop.example.:80", "orders=7"},
		{"GET http://shop.example/orders/7", "other.example", "orders=7"},
		// Servers differ on these, so each reading is counted.
		{"GET /ORDERS/7", "shop.example", "rest= orders=7"},
		{"GET /orders%2F7", "shop.example", "rest= orders=7"},
		{`GET /orders\7`, "shop.example", "rest= orders=7"},
		{"GET /orders;v=1/7", "shop.example", "rest= orders=7"},
		{"GET /Orders;v=1%2f7", "shop.example", "rest= orders=7"},
		{"GET /orders/7;v=1", "shop.example", "orders=7;v=1 orders=7"},
		{"GET /orders/a%2Fb", "shop.example", "orders=a/b rest="},
		{"GET /orders/a%2Fb|", "shop.example", "orders=a/b| rest="},
		// These are other requests.
		{"POST /orders/7", "shop.example", "rest="},
		{"GET /orders/7", "other.example", "rest="},
		{"GET /orders", "shop.example", "rest="},
		{"GET /orders/7/items", "shop.example", "rest="},
	} {
		ruling := must(table.Rule(read(table, c.line, "Host: "+c.host)))
		if got := counters(ruling); got != c.want || ruling.Ambiguous != strings.Contains(c.want, " ") {
			t.Errorf("%s on %s: got %q, ambiguous %t; want %q", c.line, c.host, got, ruling.Ambiguous, c.want)
		}
	}
	for _, path := range []string{"/x/..%2Forders/7", "/x/..;/orders/7", `/x\..\orders/7`, "/x%2f%2e%2e%2forders/7"} {
		if _, err := table.Rule(read(table, "GET "+path)); !errors.Is(err, queue.ErrInvalid) {
			t.Errorf("%s: got %v, want a refusal", path, err)
		}
	}
}

func TestPatternsMatchAsInNetHTTPAndTheFirstWins(t *testing.T) {
	table := NewTable(Config{Routes: []Route{
		limited("/{$}", "root"), limited("/a/{x}", "one", "path:x"), limited("/a/b", "never"),
		limited("/files/{rest...}", "files", "path:rest"), limited("/static/", "static"), limited("/caf%C3%A9/{$}", "cafe"),
	}})
	for path, want := range map[string]string{
		"/": "root=", "/a/b": "one=b", "/a": "", "/a/b/c": "", "/files/x/y/": "files=x/y", "/files": "files=",
		"/static": "static=", "/static/x/y": "static=", "/statics": "", "/café": "cafe=", "/café/x": "",
	} {
		ruling := must(table.Rule(read(table, "GET "+path)))
		if got := counters(ruling); got != want || (ruling.Entry == nil) != (want == "") {
			t.Errorf("%s: got %q, want %q", path, got, want)
		}
	}
}

func TestThePathAsSentCountsWhereNobodyCleansIt(t *testing.T) {
	table := NewTable(Config{Routes: []Route{limited("/files/", "files")}})
	req := read(table, "GET /files/../other")
	req.SentPath = "/files/../other"
	if got := counters(must(table.Rule(req))); got != "files=" {
		t.Errorf("got %q", got)
	}
}

func TestCleanKeepsEscapesAndTheFinalSlash(t *testing.T) {
	for path, want := range map[string]string{
		"": "/", "/": "/", "/a//b/": "/a/b/", "/a/b/..": "/a/", "/..": "/", "/a/%2e%2e/b%2Fc%41": "/b%2Fc%41", "/.well-known/x": "/.well-known/x",
	} {
		if got := Clean(path); got != want {
			t.Errorf("Clean(%q) = %q, want %q", path, got, want)
		}
	}
}

func TestKeys(t *testing.T) {
	long := strings.Repeat("x", 300)
	for _, c := range []struct {
		parts, target string
		headers       []string
		want          []string
	}{
		{"", "/", nil, []string{""}},
		{"ip method route", "/", nil, []string{`["192.0.2.1","GET","/"]`}},
		{"header:x-user", "/", []string{"X-USER: a<b"}, []string{"a<b"}},
		{"header:X-User query:u", "/", []string{"X-User: a<b"}, []string{`["a<b",""]`}},
		{"header:X-User", "/", []string{"X-User: " + long}, []string{digest(long)}},
		{"query:a query:b", "/?a=%ff&b=", nil, []string{`["` + digest("\xff") + `",""]`}},
		{"header:Host", "/", []string{"Host: A.example:80"}, []string{"a.example"}},
		{"query:u", "/?%75=a+%62", nil, []string{"a b"}},
		{"cookie:u", "/", []string{`Cookie: x=1; u="al%69ce"`}, []string{"alice"}},
		// Whichever of several values the upstream takes, that one is counted.
		{"header:X-User", "/", []string{"X-User: junk", "X-User: alice", "X-User: alice"}, []string{"junk", "alice"}},
		{"header:X-User", "/", []string{"X-User: junk", "x_user: alice"}, []string{"junk", "alice"}},
		{"header:X-User", "/", []string{"X-User: junk", "Connection: close, x-user"}, []string{"junk", ""}},
		{"query:u", "/?u=junk&u=alice&x=%zz;u=bob", nil, []string{"junk", "alice", "bob"}},
		{"cookie:u", "/", []string{"Cookie: u=junk; u=alice", `Cookie: u=b\ob`}, []string{"junk", "alice", `b\ob`}},
		{"query:a query:b", "/?a=1&a=2&b=3", nil, []string{`["1","3"]`, `["2","3"]`}},
	} {
		table := NewTable(Config{Routes: []Route{limited("/", "l", strings.Fields(c.parts)...)}})
		var got []string
		for _, counter := range must(table.Rule(read(table, "GET "+c.target, c.headers...))).Counters {
			got = append(got, counter.Key)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s of %s %.60q: got %q, want %q", c.parts, c.target, c.headers, got, c.want)
		}
	}
	if joinKey(`a","b`, "c") == joinKey("a", `b","c`) || joinKey("\xfe", "") == joinKey("\xff", "") {
		t.Error("two keys of several parts share a counter")
	}
}

func TestTooManyRepeatsAreRefused(t *testing.T) {
	table := NewTable(Config{Routes: []Route{limited("/", "l", "query:u")}})
	var query strings.Builder
	for i := range maxCounters + 1 {
		fmt.Fprintf(&query, "u=%d&", i)
	}
	if _, err := table.Rule(read(table, "GET /?"+query.String())); !errors.Is(err, queue.ErrInvalid) {
		t.Errorf("got %v, want a refusal", err)
	}
}

func TestACredentialIsNeverTheKeyOfAJob(t *testing.T) {
	for part, want := range map[string]string{
		"header:Authorization": digest("s"), "header:X-Api-Key": digest("s"), "cookie:id": digest("s"), "query:access_token": digest("s"), "header:X-User": "s",
	} {
		deferring := limited("/a", "l", part)
		deferring.OnLimit = Defer
		table := NewTable(Config{Routes: []Route{deferring, limited("/b", "l", part), limited("/c", "other", part)}})
		for path, want := range map[string]string{"/a": "l=" + want, "/b": "l=" + want, "/c": "other=s"} {
			req := read(table, "GET "+path+"?access_token=s", "Authorization: s", "X-Api-Key: s", "Cookie: id=s", "X-User: s")
			if got := counters(must(table.Rule(req))); got != want {
				t.Errorf("%s on %s: got %q, want %q", part, path, got, want)
			}
		}
	}
}

func TestTheRealClientIsCounted(t *testing.T) {
	r := limited("/", "l", "ip")
	r.AllowIPs, r.DenyIPs = Networks{must(ParseNetwork("203.0.113.0/24"))}, Networks{must(ParseNetwork("::ffff:203.0.113.66"))}
	trusting := NewTable(Config{Routes: []Route{r}, TrustedProxies: Networks{must(ParseNetwork("192.0.2.1")), must(ParseNetwork("10.1.2.3/8"))}})
	for chain, want := range map[string]string{
		"":                                "l=192.0.2.1",
		"198.51.100.7":                    "l=198.51.100.7",
		"198.51.100.7:4711":               "l=198.51.100.7",
		"203.0.113.5, 198.51.100.7":       "l=198.51.100.7",
		"junk,198.51.100.7 ,, 10.0.0.1":   "l=198.51.100.7",
		"10.9.9.9|198.51.100.7|10.0.0.1":  "l=198.51.100.7",
		"198.51.100.7, unknown, 10.0.0.1": "l=10.0.0.1",
		"::ffff:198.51.100.7":             "l=198.51.100.7",
		"[2001:db8:1:2:3:4:5:6]:443":      "l=2001:db8:1:2::/64",
		"2001:DB8:1:2::9%eth0":            "l=2001:db8:1:2::/64",
		"203.0.113.5":                     "",
		"203.0.113.66":                    "forbidden",
	} {
		var headers []string
		for line := range strings.SplitSeq(chain, "|") {
			headers = append(headers, "X-Forwarded-For: "+line)
		}
		ruling := must(trusting.Rule(read(trusting, "GET /", headers...)))
		got := counters(ruling)
		if ruling.Forbidden {
			got = "forbidden"
		}
		if got != want {
			t.Errorf("%q: got %q, want %q", chain, got, want)
		}
		wary := NewTable(Config{Routes: []Route{r}})
		if got := counters(must(wary.Rule(read(wary, "GET /", headers...)))); got != "l=192.0.2.1" {
			t.Errorf("%q from a peer that is not trusted: got %q", chain, got)
		}
	}
}
