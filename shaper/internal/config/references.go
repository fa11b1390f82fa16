package config

import (
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/wire"
)

// A mention is a value that names a limit, which may come later in the file.
type mention struct {
	*value
	name string
}

// limitName reads the name of a limit. Whether there is one is seen once the whole file is read.
func (v *value) limitName() (string, bool) {
	name, ok := scalar[string]{"the name of a limit", func(text string) (string, error) { return text, wire.CheckName(text) }}.read(v)
	if !ok {
		return "", false
	}
	v.reader.mentions = append(v.reader.mentions, mention{v, name})
	return name, true
}

func (f *File) checkReferences(root *value) {
	if root.unreadable("limits") {
		return
	}
	names := slices.Sorted(maps.Keys(f.Limits))
	for _, ref := range root.reader.mentions {
		if _, ok := f.Limits[ref.name]; ok {
			continue
		}
		advice := "define it under limits"
		if meant, ok := nearest(ref.name, names); ok {
			advice = "did you mean " + meant + "?"
		}
		ref.report(fmt.Sprintf("there is no limit named %s: %s", ref.name, advice))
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

// readDoor reads the limits that a queue checks before it accepts a job.
func readDoor(v *value) (names []string) {
	v.list("a list of limits, such as [api]", func(item *value) {
		if name, ok := item.limitName(); ok && slices.Contains(names, name) {
			item.report(name + " is already in the list: keep one of the two")
		} else if ok {
			names = append(names, name)
		}
	})
	if len(names) > algorithms.MaxChecks {
		v.report(fmt.Sprintf("has %d limits, and at most %d can be checked together", len(names), algorithms.MaxChecks))
	}
	return names
}
