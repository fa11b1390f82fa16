package trace

import (
	"encoding/json"
	"errors"
	"strings"
	"unicode/utf8"
)

const (
	// maxDepth is how far into nested objects the columns go.
	maxDepth = 8
	// maxColumns bounds the columns of objects that use their members' names as data.
	maxColumns = 4096
)

// jsonLines is an object on each line. Its columns are the members found in the
// head of the file, those of nested objects under names such as request.ip.
type jsonLines struct {
	names []string
	index map[string]int
	cells []cell
}

func isObject(text string) bool {
	text = bare(text)
	return strings.HasPrefix(text, "{") && json.Valid([]byte(text))
}

// bare drops the comma of an array's item, and the mark that begins a record in RFC 7464.
func bare(text string) string { return strings.Trim(text, " \t,\x1e") }

func newJSONLines(head []line) *jsonLines {
	j := &jsonLines{index: map[string]int{}}
	for _, l := range head {
		if !isObject(l.text) {
			continue
		}
		walk(bare(l.text), "", 0, func(name, _ string) {
			if _, known := j.index[name]; !known && len(j.names) < maxColumns {
				j.index[name], j.names = len(j.names), append(j.names, name)
			}
		})
	}
	j.cells = make([]cell, len(j.names))
	return j
}

func (j *jsonLines) columns() []string { return j.names }

func (j *jsonLines) split(l line) ([]cell, error) {
	if bare(l.text) == "" {
		return nil, errNoRow
	}
	if !isObject(l.text) {
		return nil, errors.New("it is not one whole JSON object")
	}
	clear(j.cells)
	walk(bare(l.text), "", 0, func(name, value string) {
		if i, known := j.index[name]; known && value[0] == '"' {
			j.cells[i] = cell{text: unquote(value)}
		} else if known && value != "null" {
			j.cells[i] = cell{text: value, exact: true}
		}
	})
	return j.cells, nil
}

// walk visits the members of a valid object. It is several times as fast as decoding into a map.
func walk(object, prefix string, depth int, visit func(name, value string)) {
	const between = " \t:,"
	for rest := strings.TrimLeft(object[1:], between); rest[0] != '}'; {
		end := valueEnd(rest)
		name := prefix + unquote(rest[:end])
		rest = strings.TrimLeft(rest[end:], between)
		if end = valueEnd(rest); rest[0] == '{' && depth < maxDepth {
			walk(rest[:end], name+".", depth+1, visit)
		} else {
			visit(name, rest[:end])
		}
		rest = strings.TrimLeft(rest[end:], between)
	}
}

// valueEnd returns the length of the valid JSON value with which text begins.
func valueEnd(text string) int {
	if c := text[0]; c != '"' && c != '{' && c != '[' {
		return strings.IndexAny(text, ",} \t")
	}
	depth, quoted := 0, false
	for i := 0; ; i++ {
		switch c := text[i]; {
		case c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			depth++
		case c == '}' || c == ']':
			depth--
		}
		if depth == 0 && !quoted {
			return i + 1
		}
	}
}

// unquote takes a valid JSON string. Bytes that are not UTF-8 stay, to be noticed.
func unquote(quoted string) (text string) {
	if !strings.Contains(quoted, `\`) || !utf8.ValidString(quoted) || json.Unmarshal([]byte(quoted), &text) != nil {
		return quoted[1 : len(quoted)-1]
	}
	return text
}
