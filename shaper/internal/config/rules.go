package config

import (
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/sluice/sluice/internal/spelling"
	"github.com/sluice/sluice/shaper/internal/limiter"
)

// LoadRules is [Load] for a simulation of the named queue or, if that is empty,
// of the named limit. Variables that these do not depend on may be unset. The
// file's Limits are only those that they depend on.
func LoadRules(path, queueName, limitName string) (*File, error) {
	d, err := readDraft(path)
	if err != nil {
		return nil, err
	}
	needed, sound := []string{limitName}, true
	if queueName != "" {
		needed = slices.Clone(d.Doors[queueName])
		for _, b := range d.Queues[queueName].Budgets {
			needed = append(needed, b.Limit)
		}
		sound = d.root.closest([]string{"queues", queueName}).sound("deliver", "source")
	}
	limits := map[string]limiter.Config{}
	for i := 0; i < len(needed); i++ {
		if limit, ok := d.Limits[needed[i]]; ok {
			limits[needed[i]], sound = limit, sound && d.root.closest([]string{"limits", needed[i]}).sound()
			if limit.Pool != "" && !slices.Contains(needed, limit.Pool) {
				needed = append(needed, limit.Pool)
			}
		}
	}
	others := slices.DeleteFunc(slices.Clone(d.root.reader.found), func(p problem) bool { return d.unset[p.text] })
	switch _, isQueue := d.Queues[queueName]; {
	case len(others) > 0:
		return nil, others.asError(path)
	case queueName != "" && !isQueue:
		return nil, unknownName(path, "queue", queueName, slices.Sorted(maps.Keys(d.Queues)))
	case queueName == "" && len(limits) == 0:
		return nil, unknownName(path, "limit", limitName, slices.Sorted(maps.Keys(d.Limits)))
	case !sound:
		return nil, d.root.reader.found.asError(path)
	}
	d.Limits = limits
	return &d.File, nil
}

// Names returns the queues and limits of a file as far as it can be read.
func Names(path string) (queues, limits []string) {
	d, err := readDraft(path)
	if err != nil {
		return nil, nil
	}
	return slices.Sorted(maps.Keys(d.Queues)), slices.Sorted(maps.Keys(d.Limits))
}

// A draft is a file that may have problems.
type draft struct {
	File
	root  *value
	unset map[string]bool // the texts of the problems that are only an unset variable
}

func readDraft(path string) (*draft, error) {
	data, err := readFile(path)
	tree, found := parseTree(data)
	if err != nil || found != nil {
		if _, err = Load(path); err == nil { // which words the fault
			err = fmt.Errorf("%s: it changed while it was read", path)
		}
		return nil, err
	}
	d := &draft{unset: map[string]bool{}}
	empty := environment(func(string) (string, bool) { return "", false })
	env := func(name string) (string, bool) {
		content, ok := os.LookupEnv(name)
		if !ok {
			_, faults := empty.expand("${" + name + "}")
			d.unset[faults[0]] = true
		}
		return content, ok
	}
	d.root = &value{reader: &reader{env: env, namespace: ambientNamespace(), reported: map[complaint]bool{}}, entry: &entry{line: tree.line, node: tree}}
	d.read(d.root)
	return d, nil
}

// sound reports whether all under v could be read, but for the fields that do not matter.
func (v *value) sound(ignored ...string) bool {
	for key, child := range v.children {
		if !slices.Contains(ignored, key) && !child.sound() {
			return false
		}
	}
	return !v.failed
}

func unknownName(path, kind, name string, names []string) error {
	advice := "the file has none"
	if meant, ok := spelling.Nearest(name, names); ok {
		advice = "did you mean " + meant + "?"
	} else if len(names) > 0 {
		advice = "name " + either(names)
	}
	return fmt.Errorf("%s: there is no %s named %.70q: %s", path, kind, name, advice)
}
