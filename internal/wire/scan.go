package wire

import (
	"unicode/utf8"

	"github.com/sluice/sluice/algorithms"
)

// scanChecks reads the usual [CheckRequest] many times faster than
// encoding/json: one with no escapes, no nulls and no faults. It leaves any
// other to decodeChecks, and a fuzz test holds the two to the same result.
func scanChecks(data []byte, checks []Check) (_ []Check, plain bool) {
	if len(data) > maxFieldBytes || !utf8.Valid(data) {
		return nil, false
	}
	s := scanner[string]{rest: string(data)}
	if !s.take('{') || s.name() != "checks" || !s.take('[') {
		return nil, false
	}
	for count, more := 0, true; more; count, more = count+1, s.take(',') {
		c, ok := scanCheck(&s)
		if !ok || count == algorithms.MaxChecks {
			return nil, false
		}
		checks = append(checks, c)
	}
	plain = s.take(']') && s.take('}')
	s.skipSpace()
	return checks, plain && s.rest == ""
}

func scanCheck(s *scanner[string]) (c Check, ok bool) {
	c.Cost = 1
	for count, more := 1, s.take('{'); more; count, more = count+1, ok && s.take(',') {
		if count > maxMembers {
			return c, false
		}
		switch s.name() {
		case "limit":
			c.Limit, ok = s.plain()
		case "key":
			c.Key, ok = s.plain()
		case "cost":
			c.Cost, ok = s.whole()
		default:
			ok = false
		}
	}
	return c, ok && s.take('}')
}
