package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/goccy/go-yaml"
	"github.com/goccy/go-yaml/ast"
	"github.com/goccy/go-yaml/parser"
	"github.com/goccy/go-yaml/scanner"
	"github.com/goccy/go-yaml/token"
)

// parseSyntax returns the one document in text, or nil if there is none.
func parseSyntax(text string) (body ast.Node, found problems) {
	// The file is read again while jobs are flowing, so a fault in the library
	// must not end the process.
	defer func() {
		if recover() != nil {
			body, found = nil, problemAt(1, "the file is not valid YAML or JSON")
		}
	}()
	lines := source(strings.Split(text, "\n"))
	if found := checkPunctuation(lines); found != nil {
		return nil, found
	}
	var s scanner.Scanner
	s.Init(text)
	tokens, _ := s.Scan() // what it cannot scan ends the tokens as an invalid one
	if found := checkTyping(tokens, lines); found != nil {
		return nil, found
	}
	if bad := tokens.InvalidToken(); bad != nil {
		return nil, lines.syntaxError(bad.Position.Line, bad.Error)
	}
	if tokens, found = onlyDocument(tokens); len(tokens) == 0 {
		return nil, found
	}
	if found := checkNesting(tokens); found != nil {
		return nil, found
	}
	// Duplicates are found later, so that they are reported with everything else.
	file, err := parser.Parse(tokens, 0, parser.AllowDuplicateMapKey())
	if err != nil {
		line, reason := 1, err.Error()
		if syntax, ok := errors.AsType[*yaml.SyntaxError](err); ok && syntax.Token != nil {
			line, reason = syntax.Token.Position.Line, syntax.Message
		}
		return nil, lines.syntaxError(line, reason)
	}
	return file.Docs[0].Body, nil
}

// onlyDocument drops comments, directives and document markers, and refuses a
// second document. Left to itself, the parser ignores all that follows two
// "---" in a row.
func onlyDocument(tokens token.Tokens) (token.Tokens, problems) {
	var kept token.Tokens
	ended, directiveLine := false, 0
	for _, tk := range tokens {
		switch {
		case tk.Type == token.CommentType, tk.Position.Line == directiveLine:
		case tk.Type == token.DirectiveType && (len(kept) == 0 || ended):
			directiveLine = tk.Position.Line
		case tk.Type == token.DocumentHeaderType, tk.Type == token.DocumentEndType:
			ended = len(kept) > 0
		case ended:
			return nil, problemAt(tk.Position.Line, "a second YAML document starts here: join the two into one")
		default:
			kept.Add(tk)
		}
	}
	return kept, nil
}

// A source is the lines of a file.
type source []string

// line returns the line with the given number, counted from 1, or "".
func (s source) line(number int) string {
	if number < 1 || number > len(s) {
		return ""
	}
	return s[number-1]
}

var (
	tightColon   = regexp.MustCompile(`^ *[\w-]+:[^\s/]`)
	slashComment = regexp.MustCompile(`(^|\s)/[/*]`)
)

// syntaxError adds the likely cause to the parser's reason.
func (s source) syntaxError(number int, reason string) problems {
	line := s.line(number)
	advice := "check the indentation, quotes, commas and brackets on this line and those next to it"
	// A string closed with a curly quote runs on into the next line.
	above, _, _ := strings.Cut(s.line(number-1), "#")
	switch {
	case strings.ContainsAny(above+line, curlyQuotes):
		advice = `replace the curly quotes with straight ones (")`
	case strings.HasPrefix(line, "```"):
		advice = "remove the Markdown fence (```) around the text"
	case slashComment.MatchString(line):
		advice = "a comment starts with #"
	case tightColon.MatchString(line):
		advice = "put a space after the colon"
	}
	reason, _, _ = strings.Cut(reason, "\n")
	return problemAt(max(number, 1), fmt.Sprintf("not valid YAML or JSON (%.120s): %s", reason, advice))
}
