package config

import (
	"fmt"
	"strings"

	"github.com/goccy/go-yaml/token"
)

// The size of a file does not bound the work of reading it. These do.
const (
	maxPunctuation = 2_000_000 // each mark can become a token of some 200 bytes
	maxDepth       = 32
	maxKeyBytes    = 1024      // the parser copies a key into every node under it
	maxIndented    = 25_000    // it takes quadratic time over a mapping without braces
	maxValues      = 1_000_000 // with every alias written out
)

// checkPunctuation runs before the scanner, which cannot be stopped halfway.
func checkPunctuation(lines source) problems {
	marks := 0
	for i, line := range lines {
		if strings.HasPrefix(strings.TrimLeft(line, " "), "#") {
			continue
		}
		for _, r := range line {
			if strings.ContainsRune(`[]{},:-?&*!%'"`, r) {
				marks++
			}
		}
		if marks > maxPunctuation {
			return problemAt(i+1, "the file has too many values for a configuration")
		}
	}
	return nil
}

// checkNesting runs before the parser, which recurses without a limit.
func checkNesting(tokens token.Tokens) problems {
	type block struct{ column, entries int }
	var open []block // the indented mappings and lists around the token
	brackets := 0
	chain := 0 // marks that nest with neither indentation nor brackets, as in [- - - x]
	for i, tk := range tokens {
		line, column := tk.Position.Line, 0
		switch tk.Type {
		case token.MappingStartType, token.SequenceStartType:
			brackets, chain = brackets+1, 0
		case token.MappingEndType, token.SequenceEndType:
			brackets = max(brackets-1, 0)
		case token.CollectEntryType:
			chain = 0
		case token.TagType, token.AnchorType:
			chain++
		case token.SequenceEntryType:
			column = tk.Position.Column
		case token.MappingValueType:
			key := tokens[max(i-1, 0)]
			if len(key.Value) > maxKeyBytes {
				return problemAt(line, fmt.Sprintf("this key is longer than %d bytes: shorten it", maxKeyBytes))
			}
			column = key.Position.Column
		}
		if column > 0 && brackets > 0 {
			chain++
		} else if column > 0 {
			chain = 0
			for len(open) > 0 && open[len(open)-1].column > column {
				open = open[:len(open)-1]
			}
			if len(open) == 0 || open[len(open)-1].column < column {
				open = append(open, block{column: column})
			}
			inner := &open[len(open)-1]
			if inner.entries++; inner.entries > maxIndented {
				return problemAt(line, fmt.Sprintf("an indented section has at most %d entries: write this one in { } with commas, or the file as JSON", maxIndented))
			}
		}
		if len(open)+brackets+chain > maxDepth {
			return problemAt(line, fmt.Sprintf("this is nested more than %d deep: check the indentation and brackets", maxDepth))
		}
	}
	return nil
}
