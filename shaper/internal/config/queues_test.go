package config

import (
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

func TestValues(t *testing.T) {
	type config = queue.Config
	for line, change := range map[string]func(*config){
		"capacity: 010":                func(c *config) { c.Capacity = 10 },
		"capacity: 09":                 func(c *config) { c.Capacity = 9 },
		`capacity: "25"`:               func(c *config) { c.Capacity = 25 },
		"capacity: 20_000":             func(c *config) { c.Capacity = 20_000 },
		"capacity: 1e6":                func(c *config) { c.Capacity = 1_000_000 },
		"capacity: 2.5E+3":             func(c *config) { c.Capacity = 2500 },
		"capacity: 100.0":              func(c *config) { c.Capacity = 100 },
		"capacity: !!int 7":            func(c *config) { c.Capacity = 7 },
		"capacity:\t7\t# tabs":         func(c *config) { c.Capacity = 7 },
		"capacity: >\n      7":         func(c *config) { c.Capacity = 7 },
		"capacity: ${N}":               func(c *config) { c.Capacity = 12 },
		"capacity: ${N}${EMPTY}0":      func(c *config) { c.Capacity = 120 },
		"capacity: ${LINE}":            func(c *config) { c.Capacity = 9 },
		`retry: {attempts: "${N}"}`:    func(c *config) { c.Retry.Attempts = 12 },
		"park_capacity: 0":             func(c *config) { c.ParkCapacity = 0 },
		"max_cost: 9007199254740991":   func(c *config) { c.MaxCost = 1<<53 - 1 },
		"max_bytes: 1e6":               func(c *config) { c.MaxBytes = 1_000_000 },
		"max_body: 10_000":             func(c *config) { c.MaxBody = 10_000 },
		"overflow: Park":               func(c *config) { c.Deferrable = true },
		"overflow: reject":             func(*config) {},
		"retry:":                       func(*config) {},
		"keep: {dead: 0}":              func(c *config) { c.Keep.Dead = 0 },
		"retry: {backoff: 1h}":         func(c *config) { c.Retry.Backoff, c.Retry.MaxBackoff = time.Hour, time.Hour },
		"retry: {backoff: 2s}":         func(c *config) { c.Retry.Backoff = 2 * time.Second },
		"retry: {max_backoff: 0}":      func(c *config) { c.Retry.Backoff, c.Retry.MaxBackoff = 0, 0 },
		"retry: {max_backoff: 1h}":     func(c *config) { c.Retry.MaxBackoff = time.Hour },
		"per_key: {}":                  func(c *config) { c.PerKey = &queue.PerKey{} },
		"per_key:":                     func(c *config) { c.PerKey = &queue.PerKey{} },
		"per_key: {ordered: FALSE}":    func(c *config) { c.PerKey = &queue.PerKey{} },
		"per_key: {ordered: \"true\"}": func(c *config) { c.PerKey = &queue.PerKey{Ordered: true} },
	} {
		t.Run(line, func(t *testing.T) {
			want := queue.DefaultConfig()
			want.Rate = per(1, time.Second)
			change(&want)
			wantQueues(t, mustParse(t, inQueue("rate: 1/s", line)), map[string]config{"q": want})
			wantQueues(t, mustParse(t, inQueue(line, "rate: 1/s")), map[string]config{"q": want})
		})
	}
}

func TestBadValues(t *testing.T) {
	const (
		notWhole = " is not a whole number: write digits, such as 100 or 10_000"
		zero     = ": must be above zero: leave it out for the default"
	)
	var tests []refusal
	for _, tt := range [][2]string{
		{"burst: 1.5", `burst: "1.5"` + notWhole},
		{"burst: 0x10", `burst: "0x10"` + notWhole},
		{"burst: 0o10", `burst: "0o10"` + notWhole},
		{"burst: 10,000", `burst: "10,000"` + notWhole},
		{"burst: 1.00000000000000001", `burst: "1.00000000000000001"` + notWhole},
		{"burst: 10.000", `burst: "10.000" can be read two ways: write 10 or 10000`},
		{"burst: 1e19", `burst: "1e19" is too large`},
		{"burst: -1", "burst: must be from 1 to 1000000000, not -1"},
		{"burst:", "burst: has no value: write a whole number, or remove it"},
		{"burst: [1]", "burst: must be a whole number, not a list"},
		{"burst: {n: 1}", "burst: must be a whole number, not a section"},
		{"burst: !env N", `burst: the YAML tag "!env" has no meaning here: remove it, or put the text in quotes`},
		{"burst: ${ABSENT}", "burst: the environment variable ABSENT is not set: set it, or write the value here"},
		{"burst: ${EMPTY}", `burst: ""` + notWhole + ` (from "${EMPTY}")`},
		{"burst: ${NESTED}", `burst: "${N}"` + notWhole + ` (from "${NESTED}")`},
		{"burst: $${N}", `burst: "${N}"` + notWhole + ` (from "$${N}")`},
		{"burst: ${STRUCTURE}", `burst: "1/s\nburst: 9"` + notWhole + ` (from "${STRUCTURE}")`},
		{"burst: ${N:-1}", `burst: "${N:-1}" is not a variable: write ${NAME} with letters, digits and '_', or $${ for a literal ${`},
		{"burst: ${N", `burst: "${N" is not a variable: write ${NAME} with letters, digits and '_', or $${ for a literal ${`},
		{"cost_rate: 0/s", "cost_rate: must be above zero; to stop the outflow, pause the queue or the key"},
		{"lease: 30", `lease: "30" is not a duration: write a number and its unit, such as 250ms, 30s, 1h30m or 7d`},
		{"lease: '30\u00a0s'", `lease: "30\u00a0s" has a non-breaking space or invisible character: type a plain space or remove it`},
		{"max_body: 1GiB", "max_body: must be from 1 byte to 48MiB"},
		{"overflow: drop", `overflow: must be park or reject, not "drop"`},
		{"max_cost: 0", "max_cost: must be above zero: leave it out for what cost_rate lets out in a minute"},
		{"ttl: 0s", "ttl: must be above zero: leave it out for jobs that never expire"},
		{"per_key: {burst: 0}", "per_key.burst" + zero},
		{"per_key: {weight: 0.0}", "per_key.weight" + zero},
		{"per_key: {capacity: 0}", "per_key.capacity" + zero},
		{"per_key: {overrides: {a.b: {max_in_flight: 0}}}", `per_key.overrides."a.b".max_in_flight` + zero},
		{"per_key: {weight: .nan}", `per_key.weight: ".nan" is not a number: write digits, such as 4 or 0.5`},
		{"per_key: {ordered: no}", `per_key.ordered: must be true or false, not "no"`},
		{"per_key: false", `per_key: must be a section with fields such as rate, not "false"`},
		{"retry: {backoff: 1m, max_backoff: 1s}", "retry.max_backoff: must be from 1m to 3660d, not 1s"},
		{"retry: {backoff: 1h, max_backoff: []}", "retry.max_backoff: must be a duration such as 30s, not a list"},
		{"retry: {backoff: [], max_backoff: 1ms}", "retry.backoff: must be a duration such as 30s, not a list"},
		{"retry: {jitter: 1}", "retry.jitter: unknown field: use attempts, backoff, max_backoff or give_up_after"},
		{"brust: 1", "brust: unknown field: did you mean burst?"},
		{"maxInFlight: 1", "maxInFlight: unknown field: did you mean max_in_flight?"},
		{"rate: 2/s", "rate: is already given on line 3: keep one of the two"},
	} {
		tests = append(tests, refusal{tt[0], inQueue("rate: 1/s", tt[0]), "f:4: queues.q." + tt[1]})
	}
	testRefusals(t, tests)
}

const (
	noQueues = "queues: there are no queues and no limits: write at least one, such as queues: {orders: {rate: 50/s}}"
	noRate   = "a queue needs a rate or a cost_rate, of its own or under per_key, such as rate: 50/s"
	notRate  = `"fast" is not a rate: write a number and a period, such as 50/s, 100/min or 5/10s`
)

func TestWhatIsMissingIsSaidOnlyIfNothingExplainsIt(t *testing.T) {
	testRefusals(t, []refusal{
		{"empty file", "", "f:1: " + noQueues},
		{"only comments", "# nothing\n---\n", "f:1: " + noQueues},
		{"empty section", "\nqueues: {}", "f:2: " + noQueues},
		{"misspelt section", "queue: {q: {rate: 1/s}}", "f:1: queue: unknown field: did you mean queues?"},
		{"other section", "plugins: []", "f:1: plugins: unknown field: use queues, limits, routes, trusted_proxies, tokens or $schema\nf:1: " + noQueues},
		{"list at the top", "- q", "f:1: must be a section with fields such as queues, not a list"},
		{"list of queues", "queues: [q]", "f:1: queues: must be a section that names each queue, such as {orders: {rate: 50/s}}, not a list"},
		{"bare queue", "queues:\n  q:", "f:2: queues.q: " + noRate},
		{"other field is bad", inQueue("burst: []"), "f:2: queues.q: " + noRate + "\nf:3: queues.q.burst: must be a whole number, not a list"},
		{"bad rate", inQueue("rate: fast"), "f:3: queues.q.rate: " + notRate},
		{"bad rate per key", inQueue("per_key: {cost_rate: fast}"), "f:3: queues.q.per_key.cost_rate: " + notRate},
		{"misspelt rate", inQueue("rtae: 1/s"), "f:3: queues.q.rtae: unknown field: did you mean rate?"},
		{"misspelt per_key", inQueue("per-key: {rate: 1/s}"), "f:3: queues.q.per-key: unknown field: did you mean per_key?"},
		{"repeated per_key", inQueue("per_key: {rate: 1/s}", "per_key: {}"), "f:4: queues.q.per_key: is already given on line 3: keep one of the two"},
		{"no space", inQueue("rate:1/s"), `f:2: queues.q: must be a section with fields such as rate, not "rate:1/s": put a space after the colon`},
	})
}

func TestAllProblemsComeAtOnceInLineOrder(t *testing.T) {
	testRefusals(t, []refusal{
		{"YAML", `queues:
  z:
    capacity: 0
    rate: fast
    per_key:
      overrides:
        7: {weight: -1}
        "7": {weight: -2}
  a.b: {}
  z: {rate: "${A}/${B}"}
`, `f:3: queues.z.capacity: must be from 1 to 1000000000, not 0
f:4: queues.z.rate: ` + notRate + `
f:8: queues.z.per_key.overrides.7: is already given on line 7: keep one of the two
f:8: queues.z.per_key.overrides.7.weight: must be from 0.001 to 1000000
f:9: queues."a.b": "a.b" is not a usable name: use 1 to 64 letters, digits, '-' and '_'
f:9: queues."a.b": ` + noRate + `
f:10: queues.z: is already given on line 2: keep one of the two
f:10: queues.z.rate: the environment variable A is not set: set it, or write the value here
f:10: queues.z.rate: the environment variable B is not set: set it, or write the value here`},
		{"JSON", `{"queues": {"q": {
	"burst": 0,
	"rate": "1/s",
	"r\u0061te": "2/s"
}}}`, `f:2: queues.q.burst: must be from 1 to 1000000000, not 0
f:4: queues.q.rate: is already given on line 3: keep one of the two`},
	})
}
