package config

import (
	"fmt"
	"slices"

	"github.com/goccy/go-yaml/ast"
)

type kind int

const (
	kindNull kind = iota
	kindScalar
	kindMapping
	kindList
	kindBroken
)

// A node is a value with YAML's own typing and references taken out: every
// scalar is the text that was written. An alias shares its anchor's node.
type node struct {
	kind    kind
	line    int
	text    string // a scalar's text, or what is wrong with a broken node
	entries []*entry
	items   []*node
}

// An entry is a key of a mapping and its value.
type entry struct {
	key     string
	line    int
	node    *node
	repeats int  // the line on which the mapping had this key before, or 0
	opaque  bool // a broken key or merge, which may stand for any field
}

type anchor struct {
	node *node
	size int // how many values an alias of it stands for
}

type resolver struct {
	anchors  map[string]anchor
	size     int // values so far, with every alias written out
	tooLarge problems
}

// resolve turns a document into nodes. What is wrong with one value stays in
// the tree as a broken node, to be reported once its path is known.
func resolve(body ast.Node) (*node, problems) {
	r := resolver{anchors: map[string]anchor{}}
	root := r.node(body)
	return root, r.tooLarge
}

func broken(line int, text string) *node {
	return &node{kind: kindBroken, line: line, text: text}
}

func (r *resolver) node(from ast.Node) *node {
	if from == nil {
		return &node{line: 1}
	}
	line := from.GetToken().Position.Line
	if !r.grow(1, line) {
		return &node{line: line}
	}
	switch from := from.(type) {
	case *ast.NullNode:
		return &node{line: line, text: from.Token.Value}
	case *ast.LiteralNode:
		return &node{kind: kindScalar, line: line, text: from.Value.Value}
	case *ast.MappingKeyNode:
		return r.node(from.Value)
	case *ast.TagNode:
		if !slices.Contains([]string{"!!str", "!!int", "!!float", "!!bool", "!!null", "!!map", "!!seq"}, from.Start.Value) {
			return broken(line, fmt.Sprintf("the YAML tag %.40q has no meaning here: remove it, or put the text in quotes", from.Start.Value))
		}
		return r.node(from.Value)
	case *ast.AnchorNode:
		// Naming the node only once it is complete rules out cycles.
		before := r.size
		n := r.node(from.Value)
		r.anchors[from.Name.GetToken().Value] = anchor{node: n, size: r.size - before}
		return n
	case *ast.AliasNode:
		name := from.Value.GetToken().Value
		target, ok := r.anchors[name]
		if !ok {
			return broken(line, fmt.Sprintf("the alias %.40q refers to nothing: its anchor must be on a value that ends above it", "*"+name))
		}
		if !r.grow(target.size, line) {
			return &node{line: line}
		}
		return target.node
	case *ast.SequenceNode:
		list := &node{kind: kindList, line: line}
		for _, item := range from.Values {
			list.items = append(list.items, r.node(item))
		}
		return list
	case *ast.MappingNode:
		return &node{kind: kindMapping, line: line, entries: r.entries(from.Values)}
	case ast.ScalarNode:
		return &node{kind: kindScalar, line: line, text: from.GetToken().Value}
	}
	return broken(line, "this is not a value: check the indentation")
}

// grow counts values, and reports whether there is room for them.
func (r *resolver) grow(values, line int) bool {
	if r.tooLarge != nil {
		return false
	}
	if r.size += values; r.size > maxValues {
		r.tooLarge = problemAt(line, fmt.Sprintf("with its aliases written out, the file has more than %d keys and values", maxValues))
	}
	return r.tooLarge == nil
}

func (r *resolver) entries(pairs []*ast.MappingValueNode) []*entry {
	var entries []*entry
	var merge *node
	firstLine := make(map[string]int, len(pairs))
	for _, pair := range pairs {
		line := pair.Key.GetToken().Position.Line
		key, n := r.node(pair.Key), r.node(pair.Value)
		_, isMerge := pair.Key.(*ast.MergeKeyNode)
		switch {
		case isMerge && merge != nil:
			entries = append(entries, opaque(line, "<<", "a section has one merge key: write <<: [*first, *second]"))
		case isMerge:
			merge = &node{line: line, items: []*node{n}}
			if n.kind == kindList {
				merge.items = n.items
			}
		case key.kind == kindBroken:
			entries = append(entries, opaque(line, pair.Key.GetToken().Value, key.text))
		case key.kind == kindMapping, key.kind == kindList:
			entries = append(entries, opaque(line, pair.Key.GetToken().Value, "a key is text, not a section or a list"))
		default:
			entries = append(entries, &entry{key: key.text, line: line, node: n, repeats: firstLine[key.text]})
			if firstLine[key.text] == 0 {
				firstLine[key.text] = line
			}
		}
	}
	if merge != nil {
		entries = append(entries, inherited(merge, firstLine)...)
	}
	return entries
}

// inherited returns the entries that the items of a merge key add. The
// mapping's own keys, given in taken, win; then earlier items win over later.
func inherited(merge *node, taken map[string]int) []*entry {
	var entries []*entry
	for _, item := range merge.items {
		switch item.kind {
		case kindMapping:
			before := len(entries)
			for _, e := range item.entries {
				if taken[e.key] == 0 {
					entries = append(entries, e)
				}
			}
			for _, e := range entries[before:] {
				taken[e.key] = e.line
			}
		case kindBroken:
			entries = append(entries, opaque(merge.line, "<<", item.text))
		default:
			entries = append(entries, opaque(merge.line, "<<", "only sections can be merged: write <<: *name, with &name on a section above"))
		}
	}
	return entries
}

func opaque(line int, key, fault string) *entry {
	return &entry{key: key, line: line, node: broken(line, fault), opaque: true}
}
