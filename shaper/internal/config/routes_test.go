package config

import (
	"fmt"
	"strings"
	"testing"
)

func TestRoutesAreRead(t *testing.T) {
	file, err := parse("f", []byte(`
routes:
  - match: {method: [get, POST], host: "Shop.Example.:8443", path: "/orders/{id}"}
    upstream: https://shop.internal/v2
    limits: [{limit: api, key: [IP, "header:x-user", "path:id"]}, {limit: api}]
    allow_ips: 192.0.2.7
    deny_ips: [10.1.2.3/8, "2001:db8::/32"]
    on_limit: hold
    max_hold: 3s
  - {match: {host: a.example}, upstream: "http://127.0.0.1:9000", limits: [{limit: api, key: ip}], on_limit: defer, queue: q}
trusted_proxies: ["::1"]
limits: {api: {rate: 1/s}}
queues: {q: {rate: 1/s}}`), testEnv)
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprintln(file.Gateway.TrustedProxies)
	for _, r := range file.Gateway.Routes {
		got += fmt.Sprintln(r.Name(), r.Upstream, r.PreserveHost, r.Timeout, r.Limits, r.AllowIPs, r.DenyIPs, r.OnLimit, r.MaxHold, r.MaxHeld, r.Queue)
	}
	const want = `[::1/128]
GET,POST shop.example/orders/{id} https://shop.internal/v2 false 1m0s [{api [{ip } {header X-User} {path id}] <nil>} {api [] <nil>}] [192.0.2.7/32] [10.0.0.0/8 2001:db8::/32] hold 3s 1000 ` + `
a.example/ http://127.0.0.1:9000 true 1m0s [{api [{ip }] <nil>}] [] [] defer 10s 1000 q
`
	if got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
}

func TestEachFaultOfARouteIsReportedOnce(t *testing.T) {
	const defers = "match: {path: /}, upstream: 'http://x', limits: [{limit: api}], on_limit: defer"
	for fields, want := range map[string]string{
		"upstream: 'http://x'":                                       "match: is missing",
		"match: {path: orders}":                                      "match.path: \"orders\" must begin with /",
		"match: {path: '/a?b'}":                                      "has a query",
		"match: {path: /a/../b}":                                     "can match no cleaned path",
		"match: {path: '/a/*'}":                                      "is not a wildcard here",
		"match: {path: '/a/:id'}":                                    "is not a wildcard here",
		"match: {path: '/{a...}/b'}":                                 "only at the end",
		"match: {path: '/{a}/{a}'}":                                  "is there twice",
		"match: {path: /_sluice/x}":                                  "is kept for the gateway",
		"match: {method: 'GET, POST'}":                               "is not a method",
		"match: {host: '*.example'}":                                 "is not a host",
		"match: {host: 'https://a.example'}":                         "is not a host",
		"match: {}, upstream: 'localhost:9000'":                      "upstream: must be a URL",
		"match: {}, upstream: 'http://u:pw@x'":                       "no credentials",
		"match: {}, deny_ips: [10.0.0.0/33]":                         "deny_ips.0: \"10.0.0.0/33\" is not an address",
		"match: {}, limits: [{limit: apo}]":                          "did you mean api?",
		"match: {}, limits: [api]":                                   "must be a section",
		"match: {}, limits: [{key: [ip]}]":                           "limits.0.limit: is missing",
		"match: {}, limits: [{limit: api, key: [user]}]":             "is not a part of a key",
		"match: {}, limits: [{limit: api, key: ['path:id']}]":        "has no wildcard {id}",
		"match: {path: '/{'}, limits: [{limit: api, key: 'path:x'}]": "is not a usable wildcard",
		"match: {}, on_limit: hold":                                  "needs at least one",
		"match: {}, on_limit: wait, max_hold: 1s":                    "must be reject, hold or defer",
		"match: {}, max_hold: 1s":                                    "is for on_limit: hold only",
		"match: {}, max_held: 0":                                     "must be from 1",
		"match: {}, queue: other":                                    "there is no queue named other",
		defers:                                                       "needs the queue",
		defers + ", queue: other":                                    "routes.0.queue: there is no queue named other",
	} {
		_, err := parse("f", []byte("limits: {api: {rate: 1/s}}\nqueues: {q: {rate: 1/s}}\nroutes: [{"+fields+"}]"), testEnv)
		if got := fmt.Sprint(err); !strings.HasPrefix(got, "f:3: routes.0.") || !strings.Contains(got, want) || strings.Contains(got, "\n") || strings.Contains(got, "pw") {
			t.Errorf("%s: got %s, want one problem with %q", fields, got, want)
		}
	}
}

func TestARouteThatRejectsLeavesItsQueueToOthers(t *testing.T) {
	file, err := parse("f", []byte(`
queues: {q: {rate: 1/s, deliver: {http: {url: "http://127.0.0.1:9000"}}}}
routes: [{match: {}, on_limit: reject, queue: q}]`), testEnv)
	if err != nil {
		t.Fatal(err)
	}
	if file.Gateway.DefersTo("q") {
		t.Error("the gateway took the queue")
	}
}

func TestAFaultyUpstreamIsRefusedWithoutItsPassword(t *testing.T) {
	for _, upstream := range []string{`http://u:hunter2@h${LINE}`, `http://u:hunter2@h\u00a0x`, `http://u:${hunter2@h`} {
		_, err := parse("f", []byte(`routes: [{match: {path: /}, upstream: "`+upstream+`"}]`), testEnv)
		if err == nil || !strings.Contains(err.Error(), "routes.0.upstream") || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v", upstream, err)
		}
	}
}
