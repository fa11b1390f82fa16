package config

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/goccy/go-yaml/token"
)

const curlyQuotes = "“”„‘’‚"

// escape matches a backslash escape. Its group is set when digits are missing.
var escape = regexp.MustCompile(`\\(?:x[[:xdigit:]]{2}|u[[:xdigit:]]{4}|U[[:xdigit:]]{8}|([xuU])|.)`)

// checkTyping finds what the parser would misread without a word, or refuse
// without naming the cause. Much of it comes of pasting from a web page.
func checkTyping(tokens token.Tokens, lines source) problems {
	var found problems
	escapesCheckedTo := 0 // minified JSON has all its strings on one line
	for i, tk := range tokens {
		line, written := tk.Position.Line, strings.Trim(tk.Origin, " \t\n")
		var fault string
		switch tk.Type {
		case token.CommentType, token.InvalidType:
		case token.MergeKeyType:
			if written != "<<" {
				fault = `a key that ends in << needs quotes`
			}
		case token.MappingStartType:
			if i > 0 && tokens[i-1].Type == token.StringType && strings.HasSuffix(tokens[i-1].Value, "$") {
				fault = `inside { } or [ ], a value with ${NAME} needs quotes: write "${NAME}"`
			}
		case token.SingleQuoteType:
			fault = damageFault(tk.Value)
		case token.DoubleQuoteType:
			fault = textFault(tk.Value, written)
			if line > escapesCheckedTo && strings.Contains(written, `\`) {
				escapesCheckedTo = line
				if hasShortEscape(lines.line(line)) {
					fault = `\x, \u and \U need 2, 4 and 8 hexadecimal digits: for a backslash itself, write \\`
				}
			}
		default:
			if i > 0 && (tokens[i-1].Type == token.LiteralType || tokens[i-1].Type == token.FoldedType) {
				continue // text under | or > is as good as quoted
			}
			line, fault = unquotedFault(tk, written, lines)
		}
		if fault != "" && (found == nil || found[len(found)-1].line != line) {
			found = append(found, problem{line: line, text: fault})
		}
	}
	return found
}

func unquotedFault(tk *token.Token, written string, lines source) (line int, fault string) {
	line = tk.Position.Line
	if at := strings.IndexFunc(tk.Value, isInvisible); at >= 0 {
		r, _ := utf8.DecodeRuneInString(tk.Value[at:])
		// Such a character can glue the next lines to a value that began above.
		span := min(strings.Count(tk.Origin, "\n")+1, len(lines)-line+1)
		for ahead := range span {
			if span > 1 && strings.ContainsRune(lines.line(line+ahead), r) {
				line += ahead
				break
			}
		}
		return line, fmt.Sprintf("this line has a non-breaking space or invisible character (%U): type a plain space or remove it; if it is meant, put the text in quotes", r)
	}
	if first, _ := utf8.DecodeRuneInString(tk.Value); strings.ContainsRune(curlyQuotes, first) {
		return line, `this line has curly quotes: replace them with straight ones (")`
	}
	if strings.HasPrefix(tk.Value, "// ") || strings.HasPrefix(tk.Value, "/* ") {
		return line, "JSON has no comments: remove this one, or start it with #"
	}
	return line, textFault(tk.Value, written)
}

// isInvisible leaves out the zero-width joiners, which are part of the spelling
// of some languages and of emoji.
func isInvisible(r rune) bool {
	return r > unicode.MaxASCII && unicode.IsSpace(r) || strings.ContainsRune("\u00ad\u200b\u200e\u200f\u2060\ufeff", r)
}

func textFault(text, written string) string {
	// The scanner drops such a tab, or the character after the closing quote.
	if strings.Contains(written, "\t") {
		return `there is a tab inside a key or value: type a space, or write \t in double quotes`
	}
	return damageFault(text)
}

func damageFault(text string) string {
	if strings.ContainsRune(text, utf8.RuneError) {
		return "this line has a damaged character (U+FFFD): type it again, and save the file as UTF-8"
	}
	return ""
}

func hasShortEscape(line string) bool {
	return slices.ContainsFunc(escape.FindAllStringSubmatch(line, -1), func(match []string) bool { return match[1] != "" })
}
