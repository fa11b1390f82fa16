package config

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/sluice/sluice/internal/spelling"
)

// A reader collects the problems of one file.
type reader struct {
	env       environment
	namespace string
	found     problems
	reported  map[complaint]bool
	mentions  []mention
}

// A complaint identifies a problem by where it was written, so that a mistake
// under an anchor is reported once, however many aliases lead to it.
type complaint struct {
	entry *entry
	text  string
}

// A value is an entry as reached by one path.
type value struct {
	*entry
	reader   *reader
	parent   *value
	children map[string]*value // those read so far
	// failed means that what the writer meant is unknown, and the reason is
	// reported. Nothing more is to be concluded from the value or its absence.
	failed bool
}

// A field is a key that a section knows, and what to do with its value.
type field struct {
	name string
	read func(*value)
}

func (v *value) path() []string {
	if v.parent == nil {
		return nil
	}
	return append(v.parent.path(), v.key)
}

func (v *value) report(text string) { v.reportAt(nil, text) }

// reportAt records a problem with the field at a path below v. If that field
// was not written, the line is that of the nearest section around it.
func (v *value) reportAt(path []string, text string) {
	at := v.closest(path)
	if c := (complaint{at.entry, text}); !v.reader.reported[c] {
		v.reader.reported[c] = true
		v.reader.found = append(v.reader.found, problem{line: at.line, path: append(v.path(), path...), text: text})
	}
}

// fail reports that v cannot be read.
func (v *value) fail(text string) {
	v.failed = true
	v.report(text)
}

func (v *value) closest(path []string) *value {
	for _, key := range path {
		child := v.children[key]
		if child == nil {
			break
		}
		v = child
	}
	return v
}

// has reports whether the field was written and could be read.
func (v *value) has(name string) bool {
	child := v.children[name]
	return child != nil && !child.failed
}

// unreadable reports whether the field at a path below v failed, or is missing
// from a section that did.
func (v *value) unreadable(path ...string) bool { return v.closest(path).failed }

// each visits the entries of a mapping. No value at all is an empty mapping.
// For anything else it fails, and says that v should be what want describes.
func (v *value) each(want string, visit func(*value)) {
	if v.node.kind != kindMapping && v.node.kind != kindNull {
		v.failShape(want)
		return
	}
	v.children = make(map[string]*value, len(v.node.entries))
	for _, e := range v.node.entries {
		child := &value{entry: e, reader: v.reader, parent: v}
		if e.opaque {
			child.report(e.node.text)
			v.failed = true
			continue
		}
		if e.repeats != 0 {
			child.report(fmt.Sprintf("is already given on line %d: keep one of the two", e.repeats))
		}
		visit(child)
		// What this copy lacks may be in the other.
		child.failed = child.failed || e.repeats != 0
		v.children[e.key] = child
	}
}

// list visits the items of a list, whose keys are their positions from 0. No
// value at all is an empty list. For anything else it fails like each.
func (v *value) list(want string, visit func(*value)) {
	if v.node.kind != kindList && v.node.kind != kindNull {
		v.failShape(want)
		return
	}
	v.children = make(map[string]*value, len(v.node.items))
	for i, item := range v.node.items {
		child := &value{entry: &entry{key: strconv.Itoa(i), line: item.line, node: item}, reader: v.reader, parent: v}
		visit(child)
		v.children[child.key] = child
	}
}

// fields reads a section whose keys are all in table.
func (v *value) fields(table []field) {
	names := make([]string, len(table))
	for i, f := range table {
		names[i] = f.name
	}
	v.each("a section with fields such as "+names[0], func(child *value) {
		if i := slices.Index(names, child.key); i >= 0 {
			table[i].read(child)
		} else if meant, ok := spelling.Nearest(child.key, names); ok {
			child.fail(fmt.Sprintf("unknown field: did you mean %s?", meant))
			if v.children[meant] == nil {
				v.children[meant] = child // so that it is not also reported missing
			}
		} else {
			child.fail("unknown field: use " + either(names))
		}
	})
}

// section reads a nested section whose keys are all in table.
func section(table []field) func(*value) {
	return func(v *value) { v.fields(table) }
}

// failShape reports that v is not of the kind that want describes.
func (v *value) failShape(want string) {
	switch n := v.node; n.kind {
	case kindBroken:
		v.fail(n.text)
	case kindNull:
		v.fail("has no value: write " + want + ", or remove it")
	case kindScalar:
		text := fmt.Sprintf("must be %s, not %.40q", want, n.text)
		if tightColon.MatchString(n.text) {
			text += ": put a space after the colon"
		}
		v.fail(text)
	case kindMapping:
		v.fail("must be " + want + ", not a section")
	case kindList:
		v.fail("must be " + want + ", not a list")
	}
}
