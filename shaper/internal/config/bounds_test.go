package config

import (
	"fmt"
	"strings"
	"testing"
)

// numbered repeats a format for each number from 1 to n.
func numbered(format string, n int) string {
	var text strings.Builder
	for i := 1; i <= n; i++ {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestLargeFiles(t *testing.T) {
	queues := mustParse(t, "queues:\n"+numbered("  q%[1]d:\n    rate: %[1]d/s\n", 200))
	if len(queues) != 200 || queues["q200"].Rate.N != 200 {
		t.Errorf("got %d queues, the last with the rate %v", len(queues), queues["q200"].Rate)
	}
	for name, text := range map[string]string{
		"YAML": inQueue("rate: 1/s", "per_key:", "  overrides:") + numbered("        k%[1]d: {weight: %[1]d}\n", 10_000),
		"JSON": `{"queues":{"q":{"rate":"1/s","per_key":{"overrides":{` + numbered(`"k%[1]d":{"weight":%[1]d},`, 9999) + `"k10000":{"weight":1e4}}}}}}`,
	} {
		t.Run(name, func(t *testing.T) {
			overrides := mustParse(t, text)["q"].PerKey.Overrides
			if len(overrides) != 10_000 || overrides["k10000"].Weight != 10_000 {
				t.Errorf("got %d overrides, the last with the weight %v", len(overrides), overrides["k10000"].Weight)
			}
		})
	}
}

func TestBounds(t *testing.T) {
	const deep = "this is nested more than 32 deep: check the indentation and brackets"
	var stairs string
	for i := range 40 {
		stairs += strings.Repeat(" ", i) + "a:\n"
	}
	testRefusals(t, []refusal{
		{"brackets", strings.Repeat("[", 10_000), "f:1: " + deep},
		{"dashes", strings.Repeat("- ", 10_000), "f:1: " + deep},
		{"dashes in brackets", "[" + strings.Repeat("- ", 10_000), "f:1: " + deep},
		{"tags", strings.Repeat("!!a ", 10_000), "f:1: " + deep},
		{"indentation", stairs, "f:33: " + deep},
		{"punctuation", strings.Repeat("[", maxPunctuation+1), "f:1: the file has too many values for a configuration"},
		{"long key", strings.Repeat("k", 1025) + ": 1", "f:1: this key is longer than 1024 bytes: shorten it"},
		{"long section", numbered("k%d: 1\n", 25_001), "f:25001: an indented section has at most 25000 entries: write this one in { } with commas, or the file as JSON"},
	})
}
