package config

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// decode turns a file as an editor saved it into UTF-8 with the same lines,
// each ending in "\n" with no space before it.
func decode(data []byte) (string, problems) {
	if wide := wideEncoding(data); wide != nil {
		var err error
		if data, err = wide.NewDecoder().Bytes(data); err != nil {
			return "", problemAt(1, "the file is damaged UTF-16 or UTF-32: save it as UTF-8")
		}
	}
	text := strings.TrimLeft(string(data), "\ufeff")
	text = strings.TrimSuffix(text, "\x1a") // what the Windows copy command appends
	text = lineEnds.Replace(text)
	if json.Valid([]byte(text)) {
		// In JSON every tab is spacing, and the YAML scanner trips on some.
		text = strings.ReplaceAll(text, "\t", " ")
	}
	inBraces := strings.HasPrefix(strings.TrimSpace(text), "{")

	var clean strings.Builder
	number := 0
	for line := range strings.Lines(text) {
		number++
		line = strings.TrimRight(line, " \t\n")
		if fault := characterFault(line); fault != "" {
			return "", problemAt(number, fault)
		}
		content := strings.TrimLeft(line, " \t")
		indent := line[:len(line)-len(content)]
		if strings.Contains(indent, "\t") && !inBraces && !strings.HasPrefix(content, "#") {
			return "", problemAt(number, "this line is indented with a tab, which YAML does not allow: indent with spaces")
		}
		clean.WriteString(strings.ReplaceAll(indent, "\t", " "))
		clean.WriteString(content)
		clean.WriteByte('\n')
	}
	return clean.String(), nil
}

// wideEncoding recognises UTF-16 and UTF-32 as the YAML specification does: by
// a byte-order mark, or by the zero bytes of a first character that is ASCII.
func wideEncoding(data []byte) encoding.Encoding {
	has := func(at int, want string) bool {
		return len(data) > at && bytes.HasPrefix(data[at:], []byte(want))
	}
	switch {
	case has(0, "\x00\x00\xfe\xff"), has(0, "\x00\x00\x00"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case has(0, "\xff\xfe\x00\x00"), has(1, "\x00\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case has(0, "\xfe\xff"), has(0, "\x00"):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case has(0, "\xff\xfe"), has(1, "\x00"):
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return nil
}

// characterFault says why line is not text, or returns "". A legacy code page
// is never guessed at: a wrong guess would change a key without a word.
func characterFault(line string) string {
	for line != "" {
		r, size := utf8.DecodeRuneInString(line)
		switch {
		case r == utf8.RuneError && size == 1:
			return fmt.Sprintf("the byte 0x%02X is not UTF-8, so the file may be in a legacy code page: save it as UTF-8", line[0])
		case r < ' ' && r != '\t':
			return fmt.Sprintf("this line has the control character %U: remove it, and save the file as UTF-8 text", r)
		}
		line = line[size:]
	}
	return ""
}
