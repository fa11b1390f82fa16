package wire

import (
	"unicode/utf8"

	"github.com/sluice/sluice/algorithms"
)

// scanChecks reads the usual [CheckRequest] many times faster than
// encoding/json: one with no escapes, no nulls and no faults. It leaves any
// other to decodeChecks, and a fuzz test holds the two to the same result.
func scanChecks(data []byte, checks []Check) (_ []Check, plain bool) {
	if !utf8.Valid(data) {
		return nil, false
	}
	s := scanner{rest: string(data)}
	if !s.take('{') || s.name() != "checks" || !s.take('[') {
		return nil, false
	}
	for count, more := 0, true; more; count, more = count+1, s.take(',') {
		c, ok := s.check()
		if !ok || count == algorithms.MaxChecks {
			return nil, false
		}
		checks = append(checks, c)
	}
	plain = s.take(']') && s.take('}')
	s.skipSpace()
	return checks, plain && s.rest == ""
}

type scanner struct{ rest string }

func (s *scanner) check() (c Check, ok bool) {
	c.Cost = 1
	for more := s.take('{'); more; more = ok && s.take(',') {
		switch s.name() {
		case "limit":
			c.Limit, ok = s.text()
		case "key":
			c.Key, ok = s.text()
		case "cost":
			c.Cost, ok = s.whole()
		default:
			ok = false
		}
	}
	return c, ok && s.take('}')
}

func (s *scanner) skipSpace() {
	for s.rest != "" && (s.rest[0] == ' ' || s.rest[0] == '\n' || s.rest[0] == '\t' || s.rest[0] == '\r') {
		s.rest = s.rest[1:]
	}
}

func (s *scanner) take(b byte) bool {
	if s.skipSpace(); s.rest == "" || s.rest[0] != b {
		return false
	}
	s.rest = s.rest[1:]
	return true
}

// name reads a member's name and its colon, or returns "".
func (s *scanner) name() string {
	if name, ok := s.text(); ok && s.take(':') {
		return name
	}
	return ""
}

func (s *scanner) text() (text string, ok bool) {
	if !s.take('"') {
		return "", false
	}
	for i := 0; i < len(s.rest) && s.rest[i] >= ' ' && s.rest[i] != '\\'; i++ {
		if s.rest[i] == '"' {
			text, s.rest = s.rest[:i], s.rest[i+1:]
			return text, true
		}
	}
	return "", false
}

func (s *scanner) whole() (n int64, ok bool) {
	const mostDigits = 18 // cannot overflow
	s.skipSpace()
	digits := 0
	for ; digits < len(s.rest) && s.rest[digits] >= '0' && s.rest[digits] <= '9'; digits++ {
		n = n*10 + int64(s.rest[digits]-'0')
	}
	ok = digits == 1 || digits > 1 && digits <= mostDigits && s.rest[0] != '0'
	s.rest = s.rest[digits:]
	return n, ok
}
