package config

import (
	"bytes"
	"encoding/json"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/santhosh-tekuri/jsonschema/v6"
)

const (
	repository = "../../.."
	schemaFile = repository + "/deploy/sluice.schema.json"
)

func compileSchema(t *testing.T) *jsonschema.Schema {
	t.Helper()
	schema, err := jsonschema.NewCompiler().Compile(schemaFile)
	if err != nil {
		t.Fatal(err)
	}
	return schema
}

func conforms(schema *jsonschema.Schema, text string) error {
	data, err := yaml.YAMLToJSON([]byte(text))
	if err != nil {
		return err
	}
	instance, err := jsonschema.UnmarshalJSON(bytes.NewReader(data))
	if err != nil {
		return err
	}
	return schema.Validate(instance)
}

// anySecret gives each variable a value that is good as a token and as a signing key.
func anySecret(name string) (string, bool) {
	return "whsec_" + (strings.ReplaceAll(name, "_", "") + strings.Repeat("A", 48))[:48], true
}

// walk visits each place that the schema describes. around holds a file with %s at that place.
func walk(s *jsonschema.Schema, around string, visit func(s *jsonschema.Schema, around string)) {
	if s.Ref != nil {
		s = s.Ref
	}
	visit(s, around)
	within := func(child *jsonschema.Schema, form string) {
		walk(child, strings.Replace(around, "%s", form, 1), visit)
	}
	for name, child := range s.Properties {
		within(child, `{"`+name+`": %s}`)
	}
	if child, ok := s.AdditionalProperties.(*jsonschema.Schema); ok {
		within(child, `{"x": %s}`)
	}
	if child, ok := s.Items.(*jsonschema.Schema); ok {
		within(child, `[%s]`)
	}
	for _, child := range s.AnyOf {
		walk(child, around, visit)
	}
}

// complaints returns what the reader says of a file with a value at one place.
func complaints(around, value string) string {
	if _, err := parse("f", []byte(strings.Replace(around, "%s", value, 1)), anySecret); err != nil {
		return err.Error()
	}
	return ""
}

// offered returns the choices in a message such as "use a, b or c".
func offered(message, pattern string) []string {
	found := regexp.MustCompile(pattern).FindStringSubmatch(message)
	if found == nil {
		return nil
	}
	return slices.Sorted(slices.Values(regexp.MustCompile(`, | or `).Split(found[1], -1)))
}

// The reader lists what it knows when it is given what it does not.
func TestTheSchemaHasTheReadersFieldsAndWords(t *testing.T) {
	fields, words := map[string][]string{}, map[string][]string{}
	walk(compileSchema(t), "%s", func(s *jsonschema.Schema, around string) {
		fields[around] = slices.AppendSeq(fields[around], maps.Keys(s.Properties))
		if s.Enum != nil {
			for _, word := range s.Enum.Values {
				words[around] = append(words[around], word.(string))
			}
		}
	})
	for around, names := range fields {
		slices.Sort(names)
		if known := offered(complaints(around, `{"zzzzzzzz": 1}`), `unknown field: use (.*)`); !slices.Equal(names, known) {
			t.Errorf("%s: the schema has the fields %v, and the reader %v", around, names, known)
		}
		known := offered(complaints(around, `"zzzzzzzz"`), `must be ((?:\w+, )*\w+ or \w+), not "zzzzzzzz"`)
		if slices.Sort(words[around]); !slices.Equal(words[around], known) && !slices.Equal(words[around], []string{"unlimited"}) {
			t.Errorf("%s: the schema has the words %v, and the reader %v", around, words[around], known)
		}
	}
}

func TestAMisspeltFieldSuggestsTheRightOneEverywhere(t *testing.T) {
	walk(compileSchema(t), "%s", func(s *jsonschema.Schema, around string) {
		for name := range s.Properties {
			last := len(name) - 1
			for _, wrong := range []string{
				name[:1] + name[2:], name + name[last:], name[:last-1] + name[last:] + name[last-1:last],
				strings.ToUpper(name), strings.ReplaceAll(name, "_", "-"), strings.ReplaceAll(name, "_", ""),
			} {
				if s.Properties[wrong] != nil {
					continue
				}
				if got := complaints(around, `{"`+wrong+`": 1}`); !strings.Contains(got, "unknown field: did you mean "+name+"?") {
					t.Errorf("%s with %s for %s:\n%s", around, wrong, name, got)
				}
			}
		}
	})
}

func TestTheSchemaRefusesWhatTheReaderDoes(t *testing.T) {
	schema := compileSchema(t)
	for _, text := range []string{
		"queue: {q: {rate: 1/s}}", "queues: {q: {rate: 50}}", "queues: {q: {rate: fast}}", "queues: {a.b: {rate: 1/s}}",
		"queues: {q: {rate: 1/s, lease: 30}}", "queues: {q: {rate: 1/s, burst: -1}}", "queues: {q: {rate: 1/s, burst: many}}",
		"queues: {q: {rate: 1/s, overflow: drop}}", "queues: {q: {rate: 1/s, deliver: {}}}", "queues: {q: {rate: 1/s, retry: {tries: 1}}}",
		"limits: {l: {burst: 1}}", "limits: {l: {rate: 1/s, soft: 0.1}}", "routes: [{upstream: 'http://a'}]",
		"limits: {l: {rate: 1/s}}\ntokens: [{name: a, secret: b}]",
	} {
		if _, err := parse("f", []byte(text), anySecret); err == nil || conforms(schema, text) == nil {
			t.Errorf("%s: the reader says %v, and the schema %v", text, err, conforms(schema, text))
		}
	}
}

var (
	fenced    = regexp.MustCompile("(?s)```(?:yaml|json)\n(.*?)```")
	isSample  = regexp.MustCompile(`(?m)^(  ")?(queues|limits|routes|tokens|trusted_proxies)"?:`)
	elsewhere = regexp.MustCompile(`there is no (queue|limit) named|there are no queues and no limits`)
)

// samples returns the repository's configurations, and the excerpts in its manual, by file.
func samples(t *testing.T) map[string][]string {
	t.Helper()
	found := map[string][]string{}
	err := filepath.WalkDir(repository, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() && slices.Contains([]string{".git", "node_modules", "data", "bin", "dist"}, d.Name()) {
			return fs.SkipDir
		}
		if err != nil || !slices.Contains([]string{".md", ".yaml", ".yml", ".json"}, filepath.Ext(path)) || path == filepath.Clean(schemaFile) {
			return err
		}
		data, err := os.ReadFile(path)
		texts := []string{string(data)}
		if filepath.Ext(path) == ".md" {
			texts = nil
			for _, block := range fenced.FindAllStringSubmatch(string(data), -1) {
				texts = append(texts, block[1])
			}
		}
		found[path] = slices.DeleteFunc(texts, func(text string) bool { return !isSample.MatchString(text) })
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return found
}

func TestEverySampleIsValid(t *testing.T) {
	schema, count := compileSchema(t), 0
	for path, texts := range samples(t) {
		for _, text := range texts {
			count++
			if err := conforms(schema, text); err != nil {
				t.Errorf("%s: %v", path, err)
			}
			for problem := range strings.Lines(complaints("%s", text)) {
				if filepath.Ext(path) != ".md" || !elsewhere.MatchString(problem) { // an excerpt may name what it does not show
					t.Errorf("%s: %s", path, problem)
				}
			}
		}
	}
	if count < 20 {
		t.Errorf("only %d samples were found", count)
	}
}

func TestAJSONFileMayNameItsSchema(t *testing.T) {
	data, err := yaml.YAMLToJSON([]byte(sample(t, "every.yaml")))
	if err != nil || !json.Valid(data) {
		t.Fatal(err)
	}
	text := strings.Replace(string(data), "{", `{"$schema": "sluice.schema.json", `, 1)
	if got := complaints("%s", text); got != "" || conforms(compileSchema(t), text) != nil {
		t.Errorf("it is refused: %s", got)
	}
}
