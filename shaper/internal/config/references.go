package config

import (
	"fmt"
	"maps"
	"slices"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/spelling"
	"github.com/sluice/sluice/internal/wire"
)

// A mention is a value that names a limit, which may come later in the file.
type mention struct {
	*value
	name string
}

// limitName reads the name of a limit. Whether there is one is seen once the whole file is read.
func (v *value) limitName() (string, bool) {
	name, ok := nameOf("a limit").read(v)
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
	for _, ref := range root.reader.mentions {
		if _, ok := f.Limits[ref.name]; !ok {
			ref.report(undefined("limit", ref.name, f.Limits))
		}
	}
}

// nameOf is the name of a queue, a limit or a token.
func nameOf(what string) scalar[string] {
	return scalar[string]{"the name of " + what, func(text string) (string, error) { return text, wire.CheckName(text) }}
}

// undefined words the problem of a name that is not in its section, that of the queues or of the limits.
func undefined[T any](what, name string, section map[string]T) string {
	advice := "define it under " + what + "s"
	if meant, ok := spelling.Nearest(name, slices.Sorted(maps.Keys(section))); ok {
		advice = "did you mean " + meant + "?"
	}
	return fmt.Sprintf("there is no %s named %s: %s", what, name, advice)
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
