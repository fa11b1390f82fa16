package wire

import (
	"bytes"
	"fmt"
	"io"
	"unicode/utf16"
	"unicode/utf8"
)

// These do what encoding/json does with a string, but into memory that is set
// aside once. Its own buffers take several times the size of a large payload.

// escapes holds the escape of each ASCII byte that needs one.
var escapes = func() (table [utf8.RuneSelf]string) {
	for b := range ' ' {
		table[b] = fmt.Sprintf(`\u%04x`, b)
	}
	table['"'], table['\\'] = `\"`, `\\`
	table['\b'], table['\f'], table['\n'], table['\r'], table['\t'] = `\b`, `\f`, `\n`, `\r`, `\t`
	return table
}()

// cutEscape cuts text at the first character that JSON escapes, and returns
// that character's escape between the two parts. If there is none, all is plain.
func cutEscape(text string) (plain, escape, rest string) {
	for i := plainPrefix(text); i < len(text); i += plainPrefix(text[i:]) {
		r, size := utf8.DecodeRuneInString(text[i:])
		switch {
		case r < utf8.RuneSelf:
			escape = escapes[r]
		case r == utf8.RuneError && size == 1:
			escape = `\ufffd`
		case r == '\u2028':
			escape = `\u2028`
		case r == '\u2029':
			escape = `\u2029`
		}
		if escape != "" {
			return text[:i], escape, text[i+size:]
		}
		i += size
	}
	return text, "", ""
}

// escapedLength returns the length of text in JSON, without its quotes.
func escapedLength(text string) (length int) {
	for text != "" {
		plain, escape, rest := cutEscape(text)
		length, text = length+len(plain)+len(escape), rest
	}
	return length
}

// A textBuffer is a [bytes.Buffer] or a [strings.Builder], whose writes never fail.
type textBuffer interface {
	io.Writer
	WriteRune(rune) (int, error)
}

// unescape writes the text between the quotes of a valid JSON string that has no lone surrogate.
func unescape(out textBuffer, escaped []byte) {
	for {
		i := bytes.IndexByte(escaped, '\\')
		if i < 0 {
			_, _ = out.Write(escaped)
			return
		}
		r, size := readEscape(escaped[i:])
		_, _ = out.Write(escaped[:i])
		_, _ = out.WriteRune(r)
		escaped = escaped[i+size:]
	}
}

// readEscape returns the character of the escape that data begins with, and the escape's length.
func readEscape(data []byte) (r rune, size int) {
	switch data[1] {
	case 'b':
		return '\b', 2
	case 'f':
		return '\f', 2
	case 'n':
		return '\n', 2
	case 'r':
		return '\r', 2
	case 't':
		return '\t', 2
	case 'u':
		r = escapedRune(data)
		if utf16.IsSurrogate(r) {
			return utf16.DecodeRune(r, escapedRune(data[6:])), 12
		}
		return r, 6
	}
	return rune(data[1]), 2
}
