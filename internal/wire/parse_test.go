package wire

import (
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

func expectInvalid(t *testing.T, input string, err error, text string) {
	t.Helper()
	if !errors.Is(err, queue.ErrInvalid) || !strings.Contains(err.Error(), text) {
		t.Errorf("%s: got %v, want invalid_request with %q", input, err, text)
	}
}

func TestParseRequestNamesTheFault(t *testing.T) {
	for input, text := range map[string]string{
		`{"jobs": [`:                          "ends too soon",
		`{"jobs": ]}`:                         "malformed JSON at byte 10",
		`{} {}`:                               "more follows",
		`[]`:                                  "the request must be an object",
		`{"job": []}`:                         `unknown field "job"`,
		`{"jobs": {}}`:                        "jobs must be an array",
		`{"jobs": [{"key": 1}]}`:              "key must be a string",
		`{"jobs": [{"deferrable": "yes"}]}`:   "deferrable must be true or false",
		"{\"jobs\": [{\"key\": \"\xff\"}]}":   "not UTF-8",
		`{"jobs": [{"key": "\ud800"}]}`:       "surrogate",
		`{"jobs": [{"key": "\udc00\ud800"}]}`: "surrogate",
		`"\ud800`:                             "surrogate",
		`"\u12`:                               "ends too soon",
		`"\`:                                  "ends too soon",
	} {
		expectInvalid(t, input, ParseRequest([]byte(input), new(BatchRequest)), text)
	}
}

func parseSubmission(input string) (queue.Submission, error) {
	var s Submission
	if err := ParseRequest([]byte(input), &s); err != nil {
		return queue.Submission{}, err
	}
	return s.Parse()
}

func TestABodyMayBeAnyJSONValue(t *testing.T) {
	for input, want := range map[string]string{
		" \n":                          "",
		"\uFEFF{\"body\": \"a\"}":      "a",
		`{"body": "\ud83d\ude00\n"}`:   "😀\n",
		`{"body": "\\ud800"}`:          `\ud800`,
		`{"body": {"b": 1.0, "a":2}}`:  `{"b": 1.0, "a":2}`,
		`{"body": null, "cost": null}`: "null",
		`{"body_base64": "/wA="}`:      "\xff\x00",
	} {
		if got, err := parseSubmission(input); err != nil || string(got.Body) != want {
			t.Errorf("%s: got %q, %v, want %q", input, got.Body, err, want)
		}
	}
}

func TestSubmissionFaults(t *testing.T) {
	for input, text := range map[string]string{
		`{"body": "", "body_base64": ""}`: "not both",
		`{"body_base64": "!"}`:            "body_base64",
		`{"cost": 0}`:                     "cost must be",
		`{"cost": 1.5}`:                   "cost must be",
		`{"cost": 9007199254740992}`:      "cost must be",
		`{"priority": "urgent"}`:          "priority must be",
		`{"delay": "5"}`:                  "delay: ",
		`{"ttl": "0s"}`:                   "ttl must be above zero",
		`{"meta": {"A": "", "a": ""}}`:    "given twice",
	} {
		_, err := parseSubmission(input)
		expectInvalid(t, input, err, text)
	}
}

func TestSettlementFaults(t *testing.T) {
	for text, s := range map[string]Settlement{
		"outcome":       {Outcome: "ack"},
		"after:":        {Outcome: "retry", After: "-1s"},
		"result_base64": {Outcome: "done", ResultBase64: new("!")},
	} {
		_, err := s.Parse()
		expectInvalid(t, s.Outcome, err, text)
	}
}

func TestPullRequest(t *testing.T) {
	if most, wait, err := (PullRequest{}).Parse(); most != 1 || wait != 20*time.Second || err != nil {
		t.Errorf("the defaults are %d, %s, %v", most, wait, err)
	}
	if most, wait, err := (PullRequest{Max: new(MaxBatch), Wait: "0"}).Parse(); most != MaxBatch || wait != 0 || err != nil {
		t.Errorf("got %d, %s, %v", most, wait, err)
	}
	for text, r := range map[string]PullRequest{
		"not 0": {Max: new(0)}, "not 1001": {Max: new(MaxBatch + 1)}, "at most 5m": {Wait: "301s"}, "wait: ": {Wait: "soon"},
	} {
		_, _, err := r.Parse()
		expectInvalid(t, "a pull", err, text)
	}
}

type headers = map[string][]string

func TestParseHeaders(t *testing.T) {
	got, err := ParseHeaders(headers{
		"SLUICE-KEY": {" a%2Fb+c "}, "sluice-deferrable": {"?1"}, "Sluice-Priority": {"HIGH"}, "Sluice-Meta-Trace": {"t"},
		"Idempotency-Key": {`"k"`}, "Nats-Msg-Id": {"k"}, "Accept": {"a", "b"}, "Sluice-Cost": {},
	}, nil)
	want := queue.Submission{
		Key: "a/b+c", Deferrable: new(true), Priority: queue.High, IdempotencyKey: "k",
		Payload: queue.Payload{Meta: map[string]string{"trace": "t"}},
	}
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestHeaderFaults(t *testing.T) {
	for text, h := range map[string]headers{
		"unknown header":   {"Sluice-Dealy": {"1s"}},
		"more than once":   {"Sluice-Key": {"a", "b"}},
		"%25":              {"Sluice-Key": {"100%"}},
		"Sluice-Cost must": {"Sluice-Cost": {"-1"}},
		"true or false":    {"Sluice-Deferrable": {"maybe"}},
		"Sluice-Delay: ":   {"Sluice-Delay": {"10"}},
		"above zero":       {"Sluice-TTL": {"0"}},
		"differ":           {"Idempotency-Key": {"a"}, "Nats-Msg-Id": {"b"}},
		"given twice":      {"Sluice-Meta-A": {"1"}, "sluice-meta-a": {"2"}},
	} {
		_, err := ParseHeaders(h, nil)
		expectInvalid(t, "headers", err, text)
	}
}

func TestCheckName(t *testing.T) {
	for name, ok := range map[string]bool{
		"Orders_2-b": true, strings.Repeat("a", 64): true,
		"": false, strings.Repeat("a", 65): false, "a.b": false, "a/b": false, "a b": false, "*": false, "é": false,
	} {
		if err := CheckName(name); (err == nil) != ok {
			t.Errorf("%q: got %v", name, err)
		}
	}
}
