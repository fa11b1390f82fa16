package config

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/wire"
)

// FuzzParse checks that any bytes give either usable queues or located problems.
func FuzzParse(f *testing.F) {
	for _, seed := range []string{
		sample(f, "full.yaml"), sample(f, "full.json"), "", "\xff\xfeq\x00:\x00",
		"queues:\n  a: &a {rate: \"${RATE}\"}\n  b:\n    <<: [*a]\n    ? burst\n    : !!int 010\n",
		"%YAML 1.2\n---\nqueues:\n  q:\n    rate: |\n      1/s\n...\n",
	} {
		f.Add([]byte(seed))
	}
	located := regexp.MustCompile(`^f:[1-9]\d*: \S`)
	f.Fuzz(func(t *testing.T, data []byte) {
		file, err := parse("f", data, testEnv)
		if err != nil {
			for line := range strings.SplitSeq(err.Error(), "\n") {
				if !located.MatchString(line) {
					t.Fatalf("%q names no file and line", line)
				}
			}
			return
		}
		if len(file.Queues)+len(file.Limits) == 0 {
			t.Fatal("accepted a file with no queues and no limits")
		}
		for name, c := range file.Queues {
			if err, problems := wire.CheckName(name), c.Problems(); err != nil || problems != nil {
				t.Fatalf("accepted the queue %q: %v %v", name, err, problems)
			}
		}
	})
}

// FuzzJSONKey checks the YAML parser against encoding/json's idea of a string.
func FuzzJSONKey(f *testing.F) {
	for _, seed := range []string{"", "<<", "a\t\"b\"\n", `C:\users`, "\u2028é😀", "# ${N}: {", "--- "} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, key string) {
		if len(key) > 256 || strings.ContainsRune(key, utf8.RuneError) {
			t.Skip("not a usable key")
		}
		quoted, _ := json.Marshal(key)
		got := mustParse(t, `{"queues":{"q":{"rate":"1/s","per_key":{"overrides":{`+string(quoted)+`:{"weight":2}}}}}}`)["q"].PerKey.Overrides
		if len(got) != 1 || got[key].Weight != 2 {
			t.Fatalf("%s was read as %#v", quoted, got)
		}
	})
}
