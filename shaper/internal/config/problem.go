package config

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// A problem is one thing wrong with a file.
type problem struct {
	line int
	path []string // empty when no one field is at fault
	text string   // a single line
}

type problems []problem

func problemAt(line int, text string) problems {
	return problems{{line: line, text: text}}
}

// asError writes the problems in line order, one to a line.
func (ps problems) asError(file string) error {
	slices.SortStableFunc(ps, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	lines := make([]string, len(ps))
	for i, p := range ps {
		lines[i] = fmt.Sprintf("%s:%d: ", file, p.line)
		if len(p.path) > 0 {
			lines[i] += formatPath(p.path) + ": "
		}
		lines[i] += p.text
	}
	return errors.New(strings.Join(lines, "\n"))
}

var simpleKey = regexp.MustCompile(`^[\pL\pN_<-]{1,70}$`)

// formatPath quotes the keys that would blur the path, such as "a.b" and "".
func formatPath(path []string) string {
	parts := slices.Clone(path)
	for i, key := range parts {
		if !simpleKey.MatchString(key) {
			parts[i] = fmt.Sprintf("%.70q", key)
		}
	}
	return strings.Join(parts, ".")
}

// either joins choices as in "a, b or c".
func either(choices []string) string {
	last := len(choices) - 1
	if last == 0 {
		return choices[0]
	}
	return strings.Join(choices[:last], ", ") + " or " + choices[last]
}
