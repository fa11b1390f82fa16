package config

import (
	"encoding/json"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/spelling"
)

var lineEnds = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// decode turns a file as an editor saved it into UTF-8 with the same lines,
// each ending in "\n" with no space before it.
func decode(data []byte) (string, problems) {
	if wide := spelling.WideEncoding(data); wide != nil {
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
