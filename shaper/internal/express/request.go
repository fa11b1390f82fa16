package express

import (
	"bytes"
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/sluice/sluice/internal/units"
)

// maxRequest bounds a request's line, headers and body together.
const maxRequest = 8 * units.KiB

const alphanumeric = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789"

var (
	pathBytes = setOf(alphanumeric + "/-_")
	nameBytes = setOf(alphanumeric + "-")
	hostBytes = setOf(alphanumeric + "-_.:[]")
)

type byteSet [256]bool

func setOf(members string) (set byteSet) {
	for _, b := range []byte(members) {
		set[b] = true
	}
	return set
}

// spells reports whether text is one or more bytes of the set.
func (s *byteSet) spells(text string) bool {
	for i := range len(text) {
		if !s[text[i]] {
			return false
		}
	}
	return text != ""
}

// A request is an [http.Request] and what it points to.
type request struct {
	http.Request
	blank  *http.Request // what all of a connection's requests have in common
	url    url.URL
	body   body
	values []string // of the headers
}

type body struct{ bytes.Reader }

func (*body) Close() error { return nil }

func newRequest(ctx context.Context, remoteAddr string) request {
	blank := http.Request{
		Method: http.MethodPost, Proto: "HTTP/1.1", ProtoMajor: 1, ProtoMinor: 1, Header: make(http.Header), RemoteAddr: remoteAddr,
	}
	return request{blank: blank.WithContext(ctx)}
}

// parse reads the request at the start of data, and returns its size, or 0 if
// more of its headers must come first. It has a body only if data is that long.
// parse reports whether the request is, so far, plain:
//
//   - a POST of HTTP/1.1, to a path with no query, escape or dot
//   - of at most maxRequest bytes, with every line ended by CRLF
//   - with one Host, one Content-Length, and no header that changes the framing or the connection
//   - with no control character, folded line or unusual name among its headers
func (r *request) parse(data []byte) (size int, plain bool) {
	const method, version, blankLine = "POST ", " HTTP/1.1", "\r\n\r\n"
	if n := min(len(data), len(method)); string(data[:n]) != method[:n] {
		return 0, false
	}
	end := bytes.Index(data, []byte(blankLine))
	if end < 0 {
		return 0, len(data) < maxRequest && bytes.Count(data, []byte("\n")) == bytes.Count(data, []byte("\r\n"))
	}
	line, headers, _ := strings.Cut(string(data[len(method):end]), "\r\n")
	path, plain := strings.CutSuffix(line, version)
	if !plain || !pathBytes.spells(path) || path[0] != '/' {
		return 0, false
	}
	r.Request, r.url, r.values = *r.blank, url.URL{Path: path}, r.values[:0]
	r.URL, r.RequestURI, r.Body, r.ContentLength = &r.url, path, &r.body, -1
	clear(r.Header)
	for line := range strings.SplitSeq(headers, "\r\n") {
		if !r.addHeader(line) {
			return 0, false
		}
	}
	start := end + len(blankLine)
	switch size = start + int(r.ContentLength); {
	case r.Host == "" || r.ContentLength < 0 || size > maxRequest:
		return 0, false
	case size > len(data):
		r.body.Reset(nil)
	default:
		r.body.Reset(data[start:size])
	}
	return size, true
}

// addHeader reports whether the line is plain.
func (r *request) addHeader(line string) bool {
	name, value, found := strings.Cut(line, ":")
	if !found || !nameBytes.spells(name) || strings.ContainsFunc(value, func(c rune) bool { return c < ' ' || c == 0x7f }) {
		return false
	}
	name, value = http.CanonicalHeaderKey(name), strings.Trim(value, " ")
	switch name {
	case "Transfer-Encoding", "Trailer", "Expect", "Upgrade", "Pragma":
		return false
	case "Connection":
		if !strings.EqualFold(value, "keep-alive") {
			return false
		}
	case "Host":
		first := r.Host == ""
		r.Host = value
		return first && hostBytes.spells(value)
	case "Content-Length":
		length, err := strconv.ParseUint(value, 10, 16)
		if err != nil || r.ContentLength >= 0 {
			return false
		}
		r.ContentLength = int64(length)
	}
	if earlier := r.Header[name]; earlier != nil {
		r.Header[name] = append(earlier, value)
		return true
	}
	r.values = append(r.values, value)
	r.Header[name] = r.values[len(r.values)-1 : len(r.values) : len(r.values)]
	return true
}
