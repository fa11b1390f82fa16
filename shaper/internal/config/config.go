// Package config reads Sluice's configuration file, in YAML or JSON.
//
// A file goes through four steps: its bytes become text (encoding.go), the text
// becomes a syntax tree (syntax.go), anchors and merges are resolved (tree.go),
// and each section is read through a table of its fields (queues.go). A fault
// in the first two steps leaves nothing to read. After them, every problem is
// collected, and all are reported together.
//
// To add a section, give [File] a field and add a row to [File.read].
package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/route"
)

const maxFileBytes = 16 * units.MiB

// A File is a configuration with its defaults filled in and its values checked.
type File struct {
	Queues map[string]queue.Config
	Limits map[string]limiter.Config
	// Doors names, for each queue that has any, the limits checked before it accepts a job.
	Doors map[string][]string
	// Outflows has the deliver and source sections of the queues that have any.
	Outflows map[string]Outflow

	Gateway route.Config
	Tokens  []access.Token
	// Digest is the same for files with the same values. Secrets go into it, so it is not for showing.
	Digest string
}

// Load reads the file at path. ${NAME} in a value reads the process environment.
//
// The error for a faulty file has one line for each problem, in the order of
// the file: "FILE:LINE: queues.orders.rate: what is wrong". The error for a
// missing file matches [fs.ErrNotExist].
func Load(path string) (*File, error) { return LoadFor(path, ambientNamespace()) }

// ambientNamespace is that of a node started from this process's environment.
func ambientNamespace() string {
	return cmp.Or(strings.TrimSpace(os.Getenv("SLUICE_NAMESPACE")), wire.DefaultNamespace)
}

// LoadFor is [Load] for a node with the given namespace, which its relays and sources must keep out of.
func LoadFor(path, namespace string) (*File, error) {
	data, err := readFile(path)
	if err != nil {
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err // or the path would be said twice
		}
		return nil, fmt.Errorf("%s: cannot read the configuration: %w", path, err)
	}
	return parseFile(path, data, os.LookupEnv, namespace)
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	if info, err := f.Stat(); err == nil && info.IsDir() {
		return nil, errors.New("it is a directory: name a YAML or JSON file")
	}
	// A pipe has no size to ask for, so the limit is on what is read.
	data, err := io.ReadAll(io.LimitReader(f, maxFileBytes+1))
	if len(data) > maxFileBytes {
		return nil, fmt.Errorf("it is larger than %s", units.FormatSize(maxFileBytes))
	}
	return data, err
}

// parseFile reads the contents of a file. The name is only for messages.
func parseFile(name string, data []byte, env environment, namespace string) (*File, error) {
	root, found := parseTree(data)
	if found != nil {
		return nil, found.asError(name)
	}
	r := &reader{env: env, namespace: namespace, reported: map[complaint]bool{}}
	var file File
	file.read(&value{reader: r, entry: &entry{line: root.line, node: root}})
	if r.found != nil {
		file.maskProblems(r.found)
		return nil, r.found.asError(name)
	}
	file.maskCredentials()
	file.Digest = digest(root, env)
	return &file, nil
}

func parseTree(data []byte) (*node, problems) {
	text, found := decode(data)
	if found != nil {
		return nil, found
	}
	body, found := parseSyntax(text)
	if found != nil {
		return nil, found
	}
	return resolve(body)
}

func (f *File) read(root *value) {
	var tokens *value // read last, since they name queues
	root.fields([]field{
		{"queues", func(v *value) { f.Queues, f.Doors = readQueues(v, f) }},
		{"limits", func(v *value) { f.Limits = readLimits(v) }},
		{"routes", func(v *value) { f.Gateway.Routes = readRoutes(v) }},
		{"trusted_proxies", networks(&f.Gateway.TrustedProxies)},
		{"tokens", func(v *value) { tokens = v }},
		{"$schema", func(*value) {}}, // for editors
	})
	f.readTokens(tokens)
	f.checkReferences(root)
	f.checkLoops(root)
	f.markBudgets()
	f.checkDeferQueues(root)
	if len(f.Queues)+len(f.Limits)+len(f.Gateway.Routes) == 0 && !root.unreadable("queues") && !root.unreadable("limits") {
		root.reportAt([]string{"queues"}, "there are no queues and no limits: write at least one, such as queues: {orders: {rate: 50/s}}")
	}
}
