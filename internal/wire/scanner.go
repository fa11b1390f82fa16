package wire

import (
	"encoding/json"
	"unicode/utf8"
)

// plainPrefix returns how many leading bytes are ASCII that JSON does not escape.
func plainPrefix[T string | []byte](text T) int {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	i := 0
	for ; i+8 <= len(text); i += 8 {
		b := text[i : i+8]
		word := uint64(b[0]) | uint64(b[1])<<8 | uint64(b[2])<<16 | uint64(b[3])<<24 |
			uint64(b[4])<<32 | uint64(b[5])<<40 | uint64(b[6])<<48 | uint64(b[7])<<56
		// Eight bytes at once: each term sets a high bit if one is beyond ASCII, below a space, a quote or a backslash.
		if (word|(word-' '*ones)|((word^'"'*ones)-ones)|((word^'\\'*ones)-ones))&highs != 0 {
			break
		}
	}
	for i < len(text) && text[i] >= ' ' && text[i] < utf8.RuneSelf && text[i] != '"' && text[i] != '\\' {
		i++
	}
	return i
}

// A scanner reads the usual forms of JSON from valid UTF-8. It explains no
// fault: once a method has reported false, the input is one for a slower reader.
type scanner[T string | []byte] struct{ rest T }

func (s *scanner[T]) skipSpace() {
	for len(s.rest) > 0 && (s.rest[0] == ' ' || s.rest[0] == '\n' || s.rest[0] == '\t' || s.rest[0] == '\r') {
		s.rest = s.rest[1:]
	}
}

func (s *scanner[T]) take(b byte) bool {
	if s.skipSpace(); len(s.rest) == 0 || s.rest[0] != b {
		return false
	}
	s.rest = s.rest[1:]
	return true
}

// name reads a member's name and its colon, or returns nothing.
func (s *scanner[T]) name() (none T) {
	if name, ok := s.plain(); ok && s.take(':') {
		return name
	}
	return none
}

// plain reads a string that has no escapes, and takes nothing if it is another.
func (s *scanner[T]) plain() (text T, ok bool) {
	if s.skipSpace(); len(s.rest) == 0 || s.rest[0] != '"' {
		return text, false
	}
	for i := 1; i < len(s.rest); i++ {
		switch i += plainPrefix(s.rest[i:]); {
		case i < len(s.rest) && s.rest[i] == '"':
			text, s.rest = s.rest[1:i], s.rest[i+1:]
			return text, true
		case i == len(s.rest) || s.rest[i] < utf8.RuneSelf:
			return text, false
		}
	}
	return text, false
}

// escaped takes a string up to its closing quote, and does not check it.
func (s *scanner[T]) escaped() (quoted T, ok bool) {
	for i := 1; i < len(s.rest) && s.rest[0] == '"'; i++ {
		switch s.rest[i] {
		case '\\':
			i++
		case '"':
			quoted, s.rest = s.rest[:i+1], s.rest[i+1:]
			return quoted, true
		}
	}
	return quoted, false
}

// text reads any string.
func (s *scanner[T]) text() (string, bool) {
	if text, ok := s.plain(); ok {
		return string(text), true
	}
	var text string
	quoted, ok := s.escaped()
	ok = ok && json.Unmarshal([]byte(quoted), &text) == nil
	return text, ok
}

// scalar returns the JSON of a string or a whole number.
func (s *scanner[T]) scalar() (value T, ok bool) {
	s.skipSpace()
	from := s.rest
	if _, ok = s.plain(); !ok {
		if quoted, isString := s.escaped(); isString {
			ok = json.Valid([]byte(quoted))
		} else {
			_, ok = s.whole()
		}
	}
	return from[:len(from)-len(s.rest)], ok
}

func (s *scanner[T]) whole() (n int64, ok bool) {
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

func (s *scanner[T]) truth() (value, ok bool) {
	s.skipSpace()
	for _, word := range [...]string{"true", "false"} {
		if len(s.rest) >= len(word) && string(s.rest[:len(word)]) == word {
			s.rest = s.rest[len(word):]
			return word == "true", true
		}
	}
	return false, false
}

// object has member read the value of each name. It takes no empty object, and none of more than maxMembers.
func (s *scanner[T]) object(member func(name T) bool) (ok bool) {
	for count, more := 1, s.take('{'); more; count, more = count+1, ok && s.take(',') {
		ok = count <= maxMembers && member(s.name())
	}
	return ok && s.take('}')
}
