package route

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

// maxCounters is the most that one request is counted under.
const maxCounters = algorithms.MaxChecks

var errTooManyKeys = queue.ErrInvalid.Withf("the request repeats a header, parameter or cookie with too many different values")

// A Table is a [Config] ready for use. It never changes.
type Table struct {
	Entries []*Entry
	trusted Networks
}

// An Entry is a route in its table.
type Entry struct {
	Route
	Name   string
	hidden [][]hiding // for each part of each limit
}

// A hiding says which values of a part the table replaces by their digests.
type hiding uint8

const (
	noValue hiding = iota
	// The limiter's [Mask] replaces a credential, and needs its value to find a counter
	// stored under that. It would take a value that looks like a digest for one, and so
	// let whoever has seen a key's digest spend that key's counter.
	digestLookalikes
	everyValue
)

func (h hiding) hides(value string) bool {
	return h == everyValue && value != "" || h == digestLookalikes && isDigest(value)
}

// NewTable takes a valid configuration.
func NewTable(c Config) *Table {
	// The keys of these limits become the keys of jobs, which operators see.
	shown := map[string]bool{}
	for _, r := range c.Routes {
		if r.OnLimit == Defer {
			shown[r.Limits[0].Name] = true
		}
	}
	t := &Table{trusted: c.TrustedProxies}
	for _, r := range c.Routes {
		e := &Entry{Route: r, Name: r.Name(), hidden: make([][]hiding, len(r.Limits))}
		for i, limit := range r.Limits {
			for _, part := range limit.Key {
				h := noValue
				if part.secret() && shown[limit.Name] {
					h = everyValue
				} else if part.secret() {
					h = digestLookalikes
				}
				e.hidden[i] = append(e.hidden[i], h)
			}
		}
		t.Entries = append(t.Entries, e)
	}
	return t
}

// A Request is what routing looks at.
type Request struct {
	Method string // in upper case
	Host   string // as from [HostName]
	Path   string // escaped and clean
	// SentPath is the path before cleaning, if that is what the upstream will get.
	SentPath string
	Query    string
	Header   http.Header

	Peer, Client netip.Addr
	Trusted      bool // the peer is a trusted proxy

	origin *http.Request // for key functions
}

// Read returns r as routing sees it.
func (t *Table) Read(r *http.Request) *Request {
	peer := parseIP(r.RemoteAddr)
	return &Request{
		Method: strings.ToUpper(r.Method), Host: HostName(r.Host), Path: Clean(EscapedPath(r.URL)), Header: r.Header,
		Query: strings.ReplaceAll(r.URL.RawQuery, "#", "%23"), // or some upstreams would end it there
		Peer:  peer, Client: clientOf(peer, r.Header, t.trusted), Trusted: t.trusted.Contains(peer), origin: r,
	}
}

// A Counter is a limit's name and a key. The key may hold a credential, so it is not for showing.
type Counter struct {
	Limit, Key string
}

// A Ruling is what a table says of a request.
type Ruling struct {
	// Entry serves the request. It is nil if no route matches.
	Entry *Entry
	// Forbidden means that the client is on a deny list.
	Forbidden bool
	// Counters must all allow the request. Those of Entry come first, in its order.
	Counters []Counter
	// Ambiguous means that another reading of the request added a counter.
	Ambiguous bool
	// Nearest is Entry or, without one, the first route that another reading matches.
	Nearest *Entry
}

// A match is a route and the reading of the path by which it matched.
type match struct {
	entry *Entry
	path  []string
}

// Rule applies the table to a request. The error is a [queue.ErrInvalid].
func (t *Table) Rule(req *Request) (Ruling, error) {
	path := split(req.Path)
	others, err := otherReadings(path)
	if err != nil {
		return Ruling{}, err
	}
	if req.SentPath != "" && req.SentPath != req.Path {
		others = append(others, split(req.SentPath))
	}
	var ruling Ruling
	for i := range 1 + len(others) {
		if i > 0 {
			path = others[i-1]
		}
		exact, loose := t.first(req, path)
		if i == 0 {
			ruling.Entry = exact
		}
		ruling.add(req, match{exact, path})
		if loose != exact {
			ruling.add(req, match{loose, path})
		}
	}
	if len(ruling.Counters) > maxCounters {
		return ruling, errTooManyKeys
	}
	return ruling, nil
}

// first returns the first route that matches, and the first that does in any letter case.
func (t *Table) first(req *Request, path []string) (exact, loose *Entry) {
	for _, e := range t.Entries {
		if !e.takes(req.Method, req.Host) || !e.Path.matches(path, true) {
			continue
		}
		if loose == nil {
			loose = e
		}
		if e.Path.matches(path, false) {
			return e, loose
		}
	}
	return nil, loose
}

// Deferring returns the first route that matches a stored request and defers to the queue, or nil.
func (t *Table) Deferring(queueName, method, host, path string) *Entry {
	method, host, segments := strings.ToUpper(method), HostName(host), split(path)
	for _, e := range t.Entries {
		if e.Queue == queueName && e.takes(method, host) && e.Path.matches(segments, false) {
			return e
		}
	}
	return nil
}

func (r *Ruling) add(req *Request, m match) {
	if m.entry == nil {
		return
	}
	isFirst := r.Nearest == nil
	if isFirst {
		r.Nearest = m.entry
	}
	if r.Forbidden = r.Forbidden || m.entry.DenyIPs.Contains(req.Client); m.entry.AllowIPs.Contains(req.Client) {
		return
	}
	for i, limit := range m.entry.Limits {
		for n, values := range combinations(req, m, limit, m.entry.hidden[i]) {
			if c := (Counter{limit.Name, joinKey(values...)}); !slices.Contains(r.Counters, c) {
				r.Counters = append(r.Counters, c)
				r.Ambiguous = r.Ambiguous || !isFirst || n > 0
			}
		}
	}
}

// combinations returns each way to choose one value for every part, up to one more than maxCounters.
func combinations(req *Request, m match, limit Limit, hidden []hiding) [][]string {
	if limit.Func != nil {
		return [][]string{{limit.Func(req.origin)}}
	}
	chosen := [][]string{nil}
	for i, part := range limit.Key {
		var longer [][]string
		for _, value := range part.values(req, m) {
			if hidden[i].hides(value) {
				value = digest(value)
			}
			for _, before := range chosen {
				longer = append(longer, append(slices.Clip(before), value))
			}
		}
		chosen = longer[:min(len(longer), maxCounters+1)]
	}
	return chosen
}
