package config

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

const hookSecret = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw"

func parseQueues(text string) (*File, error) {
	env := map[string]string{"SECRET": hookSecret, "SHORT": "whsec_aHVudGVyMg=="}
	return parse("f.yaml", []byte("queues: {"+text+"}"), func(name string) (string, bool) { return env[name], env[name] != "" })
}

func TestARelayNeedsOnlyItsSubject(t *testing.T) {
	f, err := parseQueues(`q: {rate: 1/s, deliver: {jetstream: {subject: orders.paced}}}`)
	if err != nil {
		t.Fatal(err)
	}
	if r := f.Outflows["q"].Relay; r.Stream != "ORDERS_PACED" || r.Consumer != "workers" || r.MaxPending != 10 {
		t.Errorf("got %+v", r)
	}
}

func TestDeliverAndSourceAreRead(t *testing.T) {
	f, err := parseQueues(`a: {rate: 1/s, deliver: {http: {url: "https://u:p@example.com/h", secrets: ["${SECRET}"], timeout: 5s, headers: {x-key: k}}}},
  b: {rate: 1/s, source: {stream: IN, subject: "in.*", key: "subject:2", start: new}, deliver: {jetstream: {subject: out, stream: IN, consumer: c}}},
  c: {rate: 1/s, max_in_flight: 7, deliver: {http: {url: "http://example.com"}}}`)
	if err != nil {
		t.Fatal(err)
	}
	if w := f.Outflows["a"].Webhook; w.URL.Host != "example.com" || len(w.Secrets[0]) != 24 || w.Timeout != 5*time.Second || w.Headers.Get("X-Key") != "k" {
		t.Errorf("the webhook is %+v", w)
	}
	if o := f.Outflows["b"]; o.Source.KeyToken != 2 || !o.Source.OnlyNew || o.Relay.MaxPending != 10 || o.Relay.Consumer != "c" {
		t.Errorf("the source is %+v, and the relay %+v", o.Source, o.Relay)
	}
	if a, b, c := f.Queues["a"].MaxInFlight, f.Queues["b"].MaxInFlight, f.Queues["c"].MaxInFlight; a != 1000 || b != 10_000 || c != 7 {
		t.Errorf("max_in_flight is %d, %d and %d", a, b, c)
	}
}

func TestOnlyTheNodesOwnNamespaceIsKeptOutOf(t *testing.T) {
	const text = "queues: {q: {rate: 1/s, source: {stream: IN, subject: in.a}, deliver: {jetstream: {subject: sluice.out}}}}"
	for namespace, want := range map[string]string{"shop": "<nil>", "in": "f:1: queues.q.source.subject: is under in"} {
		if _, err := parseFile("f", []byte(text), testEnv, namespace); !strings.HasPrefix(fmt.Sprint(err), want) {
			t.Errorf("under %s: got %v, want %s", namespace, err, want)
		}
	}
}

func TestFaultyDeliveriesAreRefusedWithoutTheirSecrets(t *testing.T) {
	hook := func(fields string) string { return `deliver: {http: {url: "http://example.com", ` + fields + `}}` }
	relay := func(subject, stream string) string {
		return `deliver: {jetstream: {subject: "` + subject + `", stream: "` + stream + `", consumer: c}}`
	}
	for fields, want := range map[string]string{
		`deliver: {}`:         "deliver: must have one of http and jetstream",
		`deliver: {http: {}}`: "deliver.http.url: is missing",
		`deliver: {http: "http://u:hunter2@example.com"}`:                            "deliver.http: must be a section",
		`deliver: "http://u:hunter2@example.com"`:                                    "deliver: must be a section",
		`deliver: {http: {url: "ftp://u:hunter2@example.com"}}`:                      "must be an http or https URL",
		`deliver: {http: {url: "http://u:hunter2%@example.com"}}`:                    "must be an http or https URL",
		`deliver: {http: {url: "http://example.com:99999"}}`:                         "must have a port",
		hook(`secrets: [hunter2]`):                                                   "must be whsec_",
		hook(`secrets: ["${SHORT}"]`):                                                "must be whsec_",
		hook(`secrets: hunter2`):                                                     "must be a list",
		hook(`secrets: ["${UNSET}"]`):                                                "UNSET is not set",
		hook(`headers: {a: "hunter2\nb: c"}`):                                        "must be one line",
		hook(`headers: {a: "x${hunter2!"}`):                                          "not a variable",
		hook(`headers: {a: *hunter2}`):                                               "put it in quotes",
		`deliver: {http: {url: "http://u:${hunter2@example.com"}}`:                   "not a variable",
		hook(`headers: {"a b": hunter2}`):                                            "is not the name of a header",
		hook(`headers: {webhook-id: x}`):                                             "is set by Sluice",
		`deliver: {jetstream: {stream: A}}`:                                          "subject: is missing",
		`deliver: {jetstream: {subject: a, stream: A, consumer: c, max_pending: 0}}`: "must be from 1 to 4000",
		relay("a.*", "A"):                                                            "has a wildcard",
		relay("a..b", "A"):                                                           "is not a subject",
		relay("a", "A.B"):                                                            "is not a JetStream name",
		relay("sluice.submit.q", "A"):                                                "Sluice's own subjects",
		relay("$JS.API.INFO", "A"):                                                   "NATS's own subjects",
		relay("a", "sluice+q"):                                                       "Sluice's own streams",
		`source: {stream: sluice+q}`:                                                 "Sluice's own streams",
		`source: {subject: a}`:                                                       "stream: is missing",
		`source: {stream: A, key: "subject:0"}`:                                      "must be subject:N",
		`source: {stream: A, subject: a.b, key: "subject:3"}`:                        "has only 2 tokens",
		`source: {stream: A}, keep: {idempotency: 0s}`:                               "idempotency must be 1m or more",
		`source: {stream: A, subject: "a.>"}, ` + relay("a.b", "A"):                  "would go round for ever",
		`source: {stream: A}, ` + relay("b", "B") + `}, r: {rate: 1/s, source: {stream: B}, ` + relay("a", "A"): "would go round for ever",
	} {
		_, err := parseQueues("q: {rate: 1/s, " + fields + "}")
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") || strings.Contains(err.Error(), "aHVud") {
			t.Errorf("%s: got %v, want %q", fields, err, want)
		}
	}
}
