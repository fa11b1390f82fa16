package config

import (
	"errors"
	"fmt"
	"net/netip"
	"net/url"
	"strings"

	"github.com/sluice/sluice/shaper/internal/route"
)

var (
	network = scalar[netip.Prefix]{"an address or a network, such as 10.0.0.0/8", route.ParseNetwork}
	keyPart = scalar[route.Part]{`a part of a key, such as ip or "header:X-User"`, route.ParsePart}
	method  = scalar[string]{"a method such as POST", parseMethod}
	host    = scalar[string]{"a host such as shop.example.com", parseHost}
	pattern = scalar[*route.Pattern]{`a path such as "/orders/{id}"`, func(text string) (*route.Pattern, error) {
		p, err := route.ParsePattern(text)
		return &p, err
	}}
)

// oneOrMore reads a list, or a single value as a list of one.
func (s scalar[T]) oneOrMore(target *[]T) func(*value) {
	add := func(v *value) {
		if got, ok := s.read(v); ok {
			*target = append(*target, got)
		}
	}
	return func(v *value) {
		if v.node.kind == kindList {
			v.list("", add)
		} else {
			add(v)
		}
	}
}

func networks(target *route.Networks) func(*value) {
	return network.oneOrMore((*[]netip.Prefix)(target))
}

func readRoutes(v *value) (routes []route.Route) {
	v.list("a list of routes, each beginning with a dash", func(item *value) { routes = append(routes, readRoute(item)) })
	return routes
}

func readRoute(v *value) route.Route {
	r := route.Default()
	var path *route.Pattern
	var limits *value // read last, since their keys may name the path's wildcards
	v.fields([]field{
		{"match", section([]field{
			{"path", pattern.into(&path)},
			{"method", method.oneOrMore(&r.Methods)},
			{"host", host.into(&r.Host)},
		})},
		{"upstream", func(v *value) { r.Upstream, _ = confidential(v, "a URL such as http://127.0.0.1:9000", parseUpstream) }},
		{"preserve_host", boolean.into(&r.PreserveHost)},
		{"timeout", duration.nonZero("the default").into(&r.Timeout)},
		{"limits", func(v *value) { limits = v }},
		{"allow_ips", networks(&r.AllowIPs)},
		{"deny_ips", networks(&r.DenyIPs)},
		{"on_limit", oneOf(route.Reject, route.Hold, route.Defer).into(&r.OnLimit)},
		{"max_hold", duration.nonZero("the default").into(&r.MaxHold)},
		{"max_held", count.into(&r.MaxHeld)},
		{"queue", nameOf("a queue").into(&r.Queue)},
	})
	pathKnown := !v.unreadable("match", "path")
	if path != nil {
		r.Path = *path
	}
	if limits != nil {
		limits.list("a list such as [{limit: api, key: [ip]}]", func(item *value) {
			r.Limits = append(r.Limits, readRouteLimit(item, &r.Path, pathKnown))
		})
	}
	if !v.has("preserve_host") {
		r.PreserveHost = r.Upstream != nil && r.Upstream.Scheme == "http"
	}
	checkRoute(v, &r)
	return r
}

func readRouteLimit(v *value, path *route.Pattern, pathKnown bool) (l route.Limit) {
	v.fields([]field{
		{"limit", func(v *value) { l.Name, _ = v.limitName() }},
		{"key", keyPart.oneOrMore(&l.Key)},
	})
	if l.Name == "" && !v.unreadable("limit") {
		v.reportAt([]string{"limit"}, "is missing: name one of the limits")
	}
	for _, part := range l.Key {
		if part.Source == route.FromPath && pathKnown && !path.Has(part.Name) {
			v.reportAt([]string{"key"}, fmt.Sprintf("the route's path has no wildcard {%.40s}", part.Name))
		}
	}
	return l
}

func checkRoute(v *value, r *route.Route) {
	require := func(ok bool, name, problem string) {
		if !ok && !v.unreadable(name) && !v.unreadable("on_limit") {
			v.reportAt([]string{name}, problem)
		}
	}
	defers := r.OnLimit == route.Defer
	require(v.has("match"), "match", "is missing: write one such as {path: /orders}, or {path: /} for every request")
	require(len(r.Limits) <= route.MaxLimits, "limits", fmt.Sprintf("has %d entries, and the limit is %d", len(r.Limits), route.MaxLimits))
	require(r.Limits != nil || r.OnLimit == route.Reject, "limits", fmt.Sprintf("on_limit: %s needs at least one", r.OnLimit))
	require(r.MaxHeld >= 1 && r.MaxHeld <= 1_000_000, "max_held", "must be from 1 to 1000000")
	require(!v.has("max_hold") || r.OnLimit == route.Hold, "max_hold", "is for on_limit: hold only")
	require(r.Queue != "" || !defers, "queue", "on_limit: defer needs the queue in which to store requests")
	require(r.Upstream != nil || !defers, "upstream", "on_limit: defer needs the upstream to which requests are replayed")
}

// checkDeferQueues sees that each queue that a route names is there, and
// that one deferred to is left to the gateway. Any other route then forgets its queue.
func (f *File) checkDeferQueues(root *value) {
	for i, r := range f.Gateway.Routes {
		if r.Queue == "" || root.unreadable("queues") {
			continue
		}
		path := []string{"routes", fmt.Sprint(i), "queue"}
		if _, ok := f.Queues[r.Queue]; !ok {
			root.reportAt(path, undefined("queue", r.Queue, f.Queues))
			continue
		}
		if r.OnLimit != route.Defer {
			f.Gateway.Routes[i].Queue = ""
			continue
		}
		for _, name := range []string{"deliver", "source"} {
			if root.closest([]string{"queues", r.Queue}).has(name) {
				root.reportAt(path, fmt.Sprintf("the queue %s has a %s, and deferred requests need a queue of their own", r.Queue, name))
			}
		}
	}
}

func parseMethod(text string) (string, error) {
	if !route.IsToken(text) || strings.ContainsAny(text, "*|") {
		return "", fmt.Errorf("%.40q is not a method: write one such as POST, a list such as [GET, POST], or none for any", text)
	}
	return strings.ToUpper(text), nil
}

func parseHost(text string) (string, error) {
	name := route.HostName(text)
	if _, err := netip.ParseAddr(name); name == "" || strings.Contains(text, "/") || err != nil && strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789-_.") != "" {
		return "", fmt.Errorf("%.80q is not a host: write one name such as shop.example.com, in ASCII, with no scheme or wildcard", text)
	}
	return name, nil
}

// parseUpstream never repeats the text, which may hold a password.
func parseUpstream(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https":
		return nil, errors.New("must be a URL such as http://127.0.0.1:9000")
	case u.User != nil || u.RawQuery != "" || u.Fragment != "":
		return nil, errors.New("takes a scheme, a host, a port and a path, and no credentials, query or fragment")
	}
	return u, nil
}
