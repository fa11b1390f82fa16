package route

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/wire"
)

const digestPrefix = "sha256:"

// A Part is one value in a key.
type Part struct {
	Source Source
	Name   string
}

// A Source is where in a request a [Part] is found.
type Source string

// The sources, as a configuration file names them.
const (
	FromIP     Source = "ip"
	FromMethod Source = "method"
	FromRoute  Source = "route"
	FromHeader Source = "header"
	FromQuery  Source = "query"
	FromCookie Source = "cookie"
	FromPath   Source = "path"
)

var (
	token      = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")
	credential = regexp.MustCompile(`(?i)authorization|cookie|token|secret|passw|session|credential|jwt|(^|api|[-_])key$`)
)

// IsToken reports whether text can be a method or a header's name.
func IsToken(text string) bool { return token.MatchString(text) }

// IsCredential reports whether the name of a header or parameter suggests that its value is secret.
func IsCredential(name string) bool { return credential.MatchString(name) }

// ParsePart reads a part such as ip or header:X-User.
func ParsePart(text string) (Part, error) {
	source, name, named := strings.Cut(text, ":")
	p := Part{Source(strings.ToLower(strings.TrimSpace(source))), strings.TrimSpace(name)}
	switch p.Source {
	case FromIP, FromMethod, FromRoute:
		if !named {
			return p, nil
		}
	case FromHeader:
		if p.Name = http.CanonicalHeaderKey(p.Name); IsToken(p.Name) {
			return p, nil
		}
	case FromQuery, FromCookie, FromPath:
		if p.Name != "" {
			return p, nil
		}
	}
	return Part{}, fmt.Errorf("%.60q is not a part of a key: use ip, method, route, header:NAME, query:NAME, cookie:NAME or path:NAME", text)
}

func (p Part) secret() bool {
	return p.Source == FromCookie || p.Name != "" && IsCredential(p.Name)
}

// values returns each different value that the part has in a request, and at least one.
func (p Part) values(req *Request, m match) (values []string) {
	add := func(value string) {
		if len(values) <= maxCounters && !slices.Contains(values, value) {
			values = append(values, value)
		}
	}
	switch p.Source {
	case FromIP:
		add(ipKey(req.Client))
	case FromMethod:
		add(strings.Replace(req.Method, http.MethodHead, http.MethodGet, 1))
	case FromRoute:
		add(m.entry.Name)
	case FromPath:
		add(m.entry.Path.value(p.Name, m.path))
	case FromHeader:
		p.fromHeader(req, add)
	case FromQuery:
		for pair := range strings.FieldsFuncSeq(strings.ReplaceAll(req.Query, "+", " "), func(r rune) bool { return r == '&' || r == ';' }) {
			if name, value, _ := strings.Cut(pair, "="); unescape(name) == p.Name {
				add(unescape(value))
			}
		}
	case FromCookie:
		// Not Request.Cookies, which skips values that other servers take.
		for pair := range strings.SplitSeq(strings.Join(req.Header["Cookie"], ";"), ";") {
			if name, value, _ := strings.Cut(pair, "="); unescape(strings.TrimSpace(name)) == p.Name {
				add(unescape(strings.Trim(value, " \t\"")))
			}
		}
	}
	if values == nil {
		return []string{""}
	}
	return values
}

func (p Part) fromHeader(req *Request, add func(string)) {
	if p.Name == "Host" {
		add(req.Host)
		return
	}
	for _, value := range req.Header[p.Name] {
		add(value)
	}
	for name, values := range req.Header {
		// CGI and its heirs make no difference between X-User and X_User.
		if len(name) == len(p.Name) && name != p.Name && strings.EqualFold(strings.ReplaceAll(name, "_", "-"), strings.ReplaceAll(p.Name, "_", "-")) {
			for _, value := range values {
				add(value)
			}
		}
	}
	if slices.Contains(HopHeaders(req.Header), p.Name) {
		add("") // a proxy drops it, so the upstream sees none
	}
}

// HopHeaders returns the names that a Connection header lists.
func HopHeaders(header http.Header) (names []string) {
	for _, line := range header["Connection"] {
		for name := range strings.SplitSeq(line, ",") {
			names = append(names, http.CanonicalHeaderKey(strings.TrimSpace(name)))
		}
	}
	return names
}

// joinKey makes a key of the values of its parts. What could not be a job's key is
// replaced by its digest.
func joinKey(values ...string) string {
	switch len(values) {
	case 0:
		return ""
	case 1:
		return fit(values[0])
	}
	fitted := make([]string, len(values))
	for i, value := range values {
		fitted[i] = fit(value)
	}
	var b strings.Builder
	encoder := json.NewEncoder(&b)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(fitted) // strings cannot fail
	return fit(strings.TrimSuffix(b.String(), "\n"))
}

func fit(value string) string {
	if len(value) > wire.MaxKeyBytes || !utf8.ValidString(value) {
		return digest(value)
	}
	return value
}

func digest(value string) string {
	sum := sha256.Sum256([]byte(value))
	return digestPrefix + hex.EncodeToString(sum[:16])
}
