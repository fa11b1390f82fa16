package config

import (
	"reflect"
	"strings"
	"testing"

	"github.com/sluice/sluice/shaper/internal/access"
)

const twoQueues = "\nqueues: {orders: {rate: 1/s}, mail: {rate: 1/s}}"

func TestTokensAreRead(t *testing.T) {
	file, err := parse("f", []byte(`tokens:
  - {name: shop, secret: "${LINE}", can: [submit, Check], queues: [orders, mail, orders]}
  - {name: ops, secret: 0123456789012345, can: [admin]}`+twoQueues), testEnv)
	if err != nil {
		t.Fatal(err)
	}
	short, _ := access.ParseSecret("9")
	long, _ := access.ParseSecret("0123456789012345")
	want := []access.Token{
		{Name: "shop", Secret: short, Roles: access.Submit | access.Check, Queues: []string{"mail", "orders"}},
		{Name: "ops", Secret: long, Roles: access.Admin},
	}
	if !reflect.DeepEqual(file.Tokens, want) || !short.Weak || long.Weak {
		t.Errorf("got %+v", file.Tokens)
	}
}

func TestFaultyTokensAreRefusedWithoutTheirSecrets(t *testing.T) {
	const good = "name: a, secret: hunter2, can: [read]"
	for section, words := range map[string]string{
		`hunter2`:                                            "tokens: must be a list",
		`[hunter2]`:                                          "tokens.0: must be a section",
		`[{}]`:                                               "tokens.0.secret: is missing",
		`[{name: a, secret: hunter2}]`:                       "tokens.0.can: is missing",
		`[{name: a, hunter2, can: [read]}]`:                  "tokens.0: unknown field",
		`[{name: a, secret:hunter2}]`:                        "f:1:",
		`[{name: a, secret: *hunter2}]`:                      "f:1:",
		`[{name: a, secret: !hunter2 x}]`:                    "f:1:",
		`[{name: a, secret: @hunter2}]`:                      "f:1:",
		`[{name: a, secret: “hunter2”}]`:                     "f:1:",
		`[{name: a, secret: "hunter2 x"}]`:                   "has a space",
		`[{name: a, secret: "hunter2\u00a0x"}]`:              "has a space",
		`[{name: a, secret: "${hunter2 "}]`:                  "not a variable",
		`[{name: a, secret: "${EMPTY}"}]`:                    "secret: is empty",
		`[{name: a, secret: "${UNSET}"}]`:                    "UNSET is not set",
		`[{name: a, secret: hunter2, can: []}]`:              "can: is empty",
		`[{name: a, secret: hunter2, can: [write]}]`:         "must be submit, check",
		`[{name: a, secret: hunter2, can: [streams, read]}]`: "a token of its own",
		`[{` + good + `, queues: []}]`:                       "queues: is empty",
		`[{` + good + `, queues: }]`:                         "queues: is empty",
		`[{` + good + `, queue: [mail]}]`:                    "did you mean queues?",
		`[{` + good + `, queues: [order]}]`:                  "did you mean orders?",
		`[{` + good + `}, {` + good + `}]`:                   "tokens.1.name: there is already",
		`[{` + good + `}, {name: b, secret: hunter2}]`:       "is also that of the token a",
	} {
		_, err := parse("f", []byte("tokens: "+section+twoQueues), testEnv)
		if err == nil || !strings.Contains(err.Error(), words) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: got %v, want %q and no secret", section, err, words)
		}
	}
}
