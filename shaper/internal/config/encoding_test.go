package config

import (
	"bytes"
	"encoding/json"
	"os"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func sample(t testing.TB, name string) string {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestSavedFormsReadAlike(t *testing.T) {
	replace := func(pairs ...string) func(string) string { return strings.NewReplacer(pairs...).Replace }
	around := func(before, after string) func(string) string {
		return func(text string) string { return before + text + after }
	}
	encode := func(e encoding.Encoding) func(string) string {
		return func(text string) string {
			encoded, _ := e.NewEncoder().String(text) // a failure shows as an empty file
			return encoded
		}
	}
	for name, save := range map[string]func(string) string{
		"UTF-8 with BOM":    around("\ufeff", ""),
		"UTF-16LE":          encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-16BE":          encode(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-16LE with BOM": encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE with BOM": encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-32LE with BOM": encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"UTF-32BE":          encode(utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)),
		"CRLF":              replace("\n", "\r\n"),
		"CR":                replace("\n", "\r"),
		"trailing spaces":   replace("\n", " \t \n\t\n"),
		"indented comments": replace("\n", "\n\t# “note”\u00a0\n"),
		"escapes":           replace(`"a/b 😀"`, `"a\/b \ud83d\ude00"`, `"café"`, `"caf\u00e9"`),
		"no final newline":  strings.TrimSpace,
		"end-of-file mark":  around("", "\x1a"),
		"document markers":  around("%YAML 1.2\n---\n", "...\n"),
		"empty documents":   around("---\n---\n", "---\n# none\n"),
	} {
		for _, file := range []string{"full.yaml", "full.json"} {
			t.Run(name+" "+file, func(t *testing.T) {
				wantQueues(t, mustParse(t, save(sample(t, file))), fullQueues())
			})
		}
	}
}

func TestJSONLayouts(t *testing.T) {
	text := sample(t, "full.json")
	var minified bytes.Buffer
	if err := json.Compact(&minified, []byte(text)); err != nil {
		t.Fatal(err)
	}
	for name, layout := range map[string]string{
		"minified":           minified.String(),
		"tabs":               strings.NewReplacer("  ", "\t", ": ", "\t:\t").Replace(text),
		"tabs and a comment": strings.ReplaceAll(text, "  ", "\t") + "# end",
		"no indentation":     strings.ReplaceAll(text, "  ", ""),
		"values on own line": strings.ReplaceAll(text, ": ", ":\n"),
		"colons on own line": strings.ReplaceAll(text, ": ", "\n:\n"),
		"commas first":       strings.ReplaceAll(text, ",\n", "\n,"),
	} {
		t.Run(name, func(t *testing.T) { wantQueues(t, mustParse(t, layout), fullQueues()) })
	}
}

func TestUnreadableTextNamesItsCause(t *testing.T) {
	const (
		invisible = "this line has a non-breaking space or invisible character (U+00A0): type a plain space or remove it; if it is meant, put the text in quotes"
		curly     = `this line has curly quotes: replace them with straight ones (")`
		tab       = `there is a tab inside a key or value: type a space, or write \t in double quotes`
		damaged   = "this line has a damaged character (U+FFFD): type it again, and save the file as UTF-8"
		check     = "check the indentation, quotes, commas and brackets on this line and those next to it"
	)
	override := func(key string) string { return inQueue("rate: 1/s", "per_key:", "  overrides:", "    "+key+": {}") }
	testRefusals(t, []refusal{
		{"code page", override("caf\xe9"), "f:6: the byte 0xE9 is not UTF-8, so the file may be in a legacy code page: save it as UTF-8"},
		{"control character", override("a\x00"), "f:6: this line has the control character U+0000: remove it, and save the file as UTF-8 text"},
		{"damaged earlier", override("caf\ufffd"), "f:6: " + damaged},
		{"half a surrogate pair", override(`"\ude00"`), "f:6: " + damaged},
		{"short escape", override(`"C:\users"`), `f:6: \x, \u and \U need 2, 4 and 8 hexadecimal digits: for a backslash itself, write \\`},
		{"tab indentation", "queues:\r\n  q:\r\n  \trate: 1/s", "f:3: this line is indented with a tab, which YAML does not allow: indent with spaces"},
		{"tab in a number", inQueue("rate: 1/s", "burst: 1\t0"), "f:4: " + tab},
		{"curly key", override("“acme”"), "f:6: " + curly},
		{"curly JSON", "{\n“queues”: {}\n}", "f:2: " + curly},
		{"curly closing quote", "{\"a\": \"b”,\n\"c\": 1}", `f:2: not valid YAML or JSON (',' or '}' must be specified): replace the curly quotes with straight ones (")`},
		{"no-break space after a key", override("acme\u00a0"), "f:6: " + invisible},
		{"no-break space after a colon", inQueue("rate:\u00a01/s"), "f:3: " + invisible},
		{"no-break indentation", inQueue("rate: 1/s", "\u00a0\u00a0burst: 2"), "f:4: " + invisible},
		{"key that ends like a merge", override("a<<"), "f:6: a key that ends in << needs quotes"},
		{"variable in braces", inQueue("retry: {attempts: ${N}}"), `f:3: inside { } or [ ], a value with ${NAME} needs quotes: write "${NAME}"`},
		{"JSON comment", "{\n// note\n\"queues\": {}}", "f:2: JSON has no comments: remove this one, or start it with #"},
		{"Markdown", "```yaml\nqueues:\n```", "f:1: not valid YAML or JSON ('`' is a reserved character): remove the Markdown fence (```) around the text"},
		{"open quote", inQueue(`rate: "1/s`, "burst: 2"), "f:3: not valid YAML or JSON (could not find end character of double-quoted text): " + check},
		{"missing comma", "{\"a\": \"b\"\n\"c\": 1}", "f:2: not valid YAML or JSON (',' or '}' must be specified): " + check},
		{"two documents", inQueue("rate: 1/s") + "---\n---\nqueues:", "f:6: a second YAML document starts here: join the two into one"},
	})
}
