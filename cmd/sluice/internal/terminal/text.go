// Package terminal lays out text for people, and keeps users' text from acting on their terminal.
package terminal

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/text/width"
)

// Safe returns a user's text as it is, or quoted with escapes if some of it
// would not show: a control character, a space at either end, or emptiness.
// No two texts are shown alike.
func Safe(text string) string {
	hidden := func(r rune) bool { return r == utf8.RuneError || !strconv.IsPrint(r) }
	if text == "" || text[0] == '"' || strings.TrimSpace(text) != text || strings.ContainsFunc(text, hidden) {
		return strconv.Quote(text)
	}
	return text
}

// Escape writes each character that does not print as JSON would escape it.
// So it suits a sentence with users' text in it, and leaves compact JSON valid.
func Escape(text string) string {
	var out strings.Builder
	for _, r := range text {
		if strconv.IsPrint(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}

// Clip shortens printable text to so many cells, and marks the cut.
func Clip(text string, cells int) string {
	used, cut := 0, 0
	for i, r := range text {
		if used < cells {
			cut = i
		}
		if used += runeCells(r); used > cells {
			return text[:cut] + "…"
		}
	}
	return text
}

func textCells(text string) (cells int) {
	for _, r := range text {
		cells += runeCells(r)
	}
	return cells
}

func runeCells(r rune) int {
	switch kind := width.LookupRune(r).Kind(); {
	case unicode.In(r, unicode.Mn, unicode.Me):
		return 0
	case kind == width.EastAsianWide, kind == width.EastAsianFullwidth:
		return 2
	}
	return 1
}
