package config

import (
	"fmt"
	"testing"
)

func TestKeysAreTheTextWritten(t *testing.T) {
	keys := map[string]string{`""`: "", `"<<"`: "<<", `' a '`: " a ", `"a\tb"`: "a\tb", "'“a\u00a0b”'": "“a\u00a0b”", `"\\u"`: `\u`}
	for _, bare := range []string{"007", "1.0", "true", "no", "null", "~", "1e3", "0x1F", "1_000", "-1", ".inf", "2024-01-02", "10.0.0.1", "a:b", "::1", "O’Brien", "${N}"} {
		keys[bare] = bare
	}
	for written, want := range keys {
		t.Run(written, func(t *testing.T) {
			got := mustParse(t, inQueue("per_key:", "  rate: 1/s", "  overrides:", "    "+written+": {weight: 2}"))["q"].PerKey.Overrides
			if len(got) != 1 || got[want].Weight != 2 {
				t.Errorf("got %#v, want the key %q", got, want)
			}
		})
	}
	queues := mustParse(t, "queues: {007: {rate: 1/s}, 7: {rate: 2/s}, null: {rate: 3/s}}")
	for name, want := range map[string]int64{"007": 1, "7": 2, "null": 3} {
		if got := queues[name].Rate.N; got != want {
			t.Errorf("queue %s has %d a second, want %d", name, got, want)
		}
	}
}

func TestAliasesReadAsIfWrittenOut(t *testing.T) {
	wantQueues(t, mustParse(t, `queues:
  a: &a
    rate: &slow 1/s
    burst: 2
    retry: {attempts: 9}
  b: *a
  c: &c
    burst: 3
    <<: *a
    retry: {backoff: 2s}
  d:
    <<: [{capacity: 4, rate: 5/s}, *c, *a]
    cost_rate: *slow
  e: {<<: *a, burst: 6}
`), mustParse(t, `queues:
  a: {rate: 1/s, burst: 2, retry: {attempts: 9}}
  b: {rate: 1/s, burst: 2, retry: {attempts: 9}}
  c: {rate: 1/s, burst: 3, retry: {backoff: 2s}}
  d: {rate: 5/s, burst: 3, retry: {backoff: 2s}, capacity: 4, cost_rate: 1/s}
  e: {rate: 1/s, burst: 6, retry: {attempts: 9}}
`))
}

func TestBadAliases(t *testing.T) {
	const nothing = `the alias "*a" refers to nothing: its anchor must be on a value that ends above it`
	doubling := "a0: &a0 [x, x]\n"
	for i := 1; i < 64; i++ {
		doubling += fmt.Sprintf("a%d: &a%d [*a%d, *a%[3]d]\n", i, i, i-1)
	}
	testRefusals(t, []refusal{
		{"unknown", inQueue("rate: *a"), "f:3: queues.q.rate: " + nothing},
		{"unknown merge", inQueue("<<: *a"), "f:3: queues.q.<<: " + nothing},
		{"cycle", "queues:\n  q: &a\n    per_key: *a", "f:3: queues.q.per_key: " + nothing},
		{"merge of a scalar", inQueue("<<: base"), "f:3: queues.q.<<: only sections can be merged: write <<: *name, with &name on a section above"},
		{"two merges", inQueue("<<: {rate: 1/s}", "<<: {burst: 2}"), "f:4: queues.q.<<: a section has one merge key: write <<: [*first, *second]"},
		{"duplicate in a merge", inQueue("<<: {rate: 1/s, rate: 2/s}"), "f:3: queues.q.rate: is already given on line 3: keep one of the two"},
		{"a shared mistake is said once", "queues:\n  a: &a\n    rate: fast\n  b: *a\n  c: {<<: *a}", "f:3: queues.a.rate: " + notRate},
		{"doubling", doubling, "f:18: with its aliases written out, the file has more than 1000000 keys and values"},
	})
}
