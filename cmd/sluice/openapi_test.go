package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"mime"
	"net/http"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/goccy/go-yaml"
	"github.com/santhosh-tekuri/jsonschema/v6"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// A description is docs/openapi.yaml, with every object closed to fields that it does not name.
type description struct {
	Paths map[string]map[string]json.RawMessage

	t        *testing.T
	compiler *jsonschema.Compiler
}

func describedAPI(t *testing.T) *description {
	text := must(os.ReadFile("../../docs/openapi.yaml"))(t)
	text = bytes.ReplaceAll(text, []byte("\n      properties:\n"), []byte("\n      additionalProperties: false\n      properties:\n"))
	data := must(yaml.YAMLToJSON(text))(t)
	d := &description{t: t, compiler: jsonschema.NewCompiler()}
	d.compiler.AssertFormat()
	for _, err := range []error{json.Unmarshal(data, d), d.compiler.AddResource("api.json", must(jsonschema.UnmarshalJSON(bytes.NewReader(data)))(t))} {
		if err != nil {
			t.Fatal(err)
		}
	}
	return d
}

func (d *description) schema(at ...string) *jsonschema.Schema {
	d.t.Helper()
	pointer := "api.json#"
	for _, step := range at {
		pointer += "/" + strings.NewReplacer("/", "~1", "{", "%7B", "}", "%7D").Replace(step)
	}
	return must(d.compiler.Compile(pointer))(d.t)
}

func (d *description) hold(body, mediaType string, at ...string) {
	d.t.Helper()
	schema := d.schema(append(at, "content", mediaType, "schema")...)
	if !strings.HasSuffix(mediaType, "json") {
		return
	}
	if err := schema.Validate(must(jsonschema.UnmarshalJSON(strings.NewReader(body)))(d.t)); err != nil {
		d.t.Errorf("%v: %v in %s", at, err, body)
	}
}

const describedConfig = `
queues: {q: {rate: 1000/s, cost_rate: 100000/s, capacity: 3, budgets: [{limit: all}], per_key: {rate: 1000/s, capacity: 3}}}
limits:
  all: {rate: 1000/s}
  l: {rate: 1/day, min_gap: 1ms, overrides: {vip: unlimited, big: {rate: 5/s, algorithm: sliding_counter, soft: 10%, mode: shadow}}}
  stretchy: {rate: 1/s, elastic: {pool: all, up_to: 200%}}`

func TestOpenAPIDescribesRealExchanges(t *testing.T) {
	t.Parallel()
	d, n := describedAPI(t), sluicetest.Start(t, describedConfig)
	n.AwaitNodeReadiness(http.StatusOK)
	type operation struct {
		Responses map[string]struct{ Headers map[string]struct{} }
	}
	unseen := map[string]bool{}
	operations := map[string]operation{}
	for path, item := range d.Paths {
		for method, raw := range item {
			var op operation
			if method != "parameters" && json.Unmarshal(raw, &op) == nil {
				operations[method+" "+path] = op
			}
			for status := range op.Responses {
				unseen[method+" "+path+" "+status] = status != "default"
			}
		}
	}
	var id string
	do := func(status int, request, body string, headers ...string) sluicetest.Response {
		t.Helper()
		r := n.Do(strings.NewReplacer("{queue}", "q", "{limit}", "l", "{id}", id).Replace(request), body, headers...).Want(status)
		method, path, _ := strings.Cut(strings.Split(strings.ToLower(request), "?")[0], " ")
		if strings.HasPrefix(body, "{") && status != http.StatusBadRequest {
			d.hold(body, "application/json", "paths", path, method, "requestBody")
		}
		code := strconv.Itoa(status)
		at := []string{"components", "responses", "Problem"}
		if response, ok := operations[method+" "+path].Responses[code]; ok {
			at = []string{"paths", path, method, "responses", code}
			for name := range response.Headers {
				if r.Header.Get(name) == "" {
					t.Errorf("%s: the %d has no %s", request, status, name)
				}
			}
		}
		mediaType, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
		d.hold(r.Body, mediaType, at...)
		unseen[method+" "+path+" "+code] = false
		return r
	}

	const q = " /v1/queues/{queue}"
	all := []string{
		"Sluice-Key: k", "Sluice-Cost: 2", "Sluice-Deferrable: false", "Sluice-Priority: high", "Sluice-TTL: 1h", "Sluice-Meta-A: b",
		"Idempotency-Key: once", "Content-Type: image/png", "traceparent: " + traceparent,
	}
	do(202, "POST"+q+"/jobs", "\xff", all...)
	do(200, "POST"+q+"/batch", `{"jobs": [{"body": {"a": 1}, "key": "j"}, {"body_base64": "AA==", "key": "j"}, {"key": "full"}]}`)
	do(429, "POST"+q+"/jobs", "")
	id = sluicetest.Decode[wire.Job](do(202, "POST"+q+"/jobs", "", "Sluice-Delay: 1h")).ID
	do(200, "GET"+q+"/jobs/{id}", "")
	do(200, "DELETE"+q+"/jobs/{id}", "")
	for left := 3; left > 0; {
		for _, job := range sluicetest.Decode[wire.PullResponse](do(200, "POST"+q+"/pull", `{"max": 3, "wait": "20s"}`)).Jobs {
			outcome := map[string]string{"k": `"done", "result": [1]`, "j": `"fail", "error": "no"`}[job.Key]
			do(200, "POST"+q+"/settle", fmt.Sprintf(`{"settlements": [{"lease": %q, "outcome": %s}, {"lease": "x", "outcome": "done"}]}`, job.Lease, outcome))
			id, left = job.ID, left-1
		}
	}
	do(200, "GET"+q+"/jobs/{id}", "")
	do(200, "POST"+q+"/jobs", "\xff", append(all, "Prefer: wait=5")...)
	do(200, "POST"+q+"/replay", `{"state": "dead"}`)
	for _, target := range []string{`{}`, `{"key": "j"}`} {
		do(200, "POST"+q+"/pause", target)
		do(200, "POST"+q+"/resume", target)
	}
	do(200, "POST"+q+"/override", `{"rate": "5/s", "burst": 2}`)
	do(200, "POST"+q+"/override", `{"key": "j", "weight": 0.5, "cost_rate": "9/s"}`)
	do(200, "POST /v1/check", `{"checks": [{"limit": "l", "key": "a", "cost": 1}, {"limit": "l", "key": "vip"}]}`)
	do(429, "POST /v1/check", `{"checks": [{"limit": "l", "key": "a"}]}`)
	do(400, "POST /v1/check", `{"cheques": []}`)
	for _, path := range []string{
		q, q + "/jobs?limit=1", q + "/jobs?state=done", q + "/keys?limit=1", q + "/keys?sort=heaviest", " /v1/queues",
		" /v1/limits", " /v1/limits/{limit}", " /v1/nodes", " /v1/token", " /healthz", " /readyz", " /readyz/node", " /metrics",
	} {
		do(200, "GET"+path, "")
	}
	do(200, "POST /v1/limits/{limit}/reset", `{"key": "a"}`)
	do(200, "POST"+q+"/purge", `{"all": true}`)
	for answer, missed := range unseen {
		if missed {
			t.Errorf("%s is described, and this test has not seen it", answer)
		}
	}
}

// Fields that are left out when empty may never show in an exchange.
func TestOpenAPIHasTheFieldsOfTheTypes(t *testing.T) {
	d := describedAPI(t)
	for name, typ := range map[string]reflect.Type{
		"Job": reflect.TypeFor[wire.Job](), "Submission": reflect.TypeFor[wire.Submission](), "Settlement": reflect.TypeFor[wire.Settlement](),
		"Queue": reflect.TypeFor[queue.Status](), "KeyStatus": reflect.TypeFor[queue.KeyStatus](), "Problem": reflect.TypeFor[wire.Problem](),
		"CheckResult": reflect.TypeFor[wire.CheckResult](), "LimitRule": reflect.TypeFor[wire.LimitRule](), "Token": reflect.TypeFor[wire.Token](),
		"Scope": reflect.TypeFor[wire.ScopeRequest](), "OverrideRequest": reflect.TypeFor[wire.OverrideRequest](),
		"PullRequest": reflect.TypeFor[wire.PullRequest](), "Node": reflect.TypeFor[queue.NodeStatus](),
	} {
		var fields []string
		for _, field := range reflect.VisibleFields(typ) {
			if tag, _, _ := strings.Cut(field.Tag.Get("json"), ","); tag != "" {
				fields = append(fields, tag)
			}
		}
		slices.Sort(fields)
		if described := slices.Sorted(maps.Keys(d.schema("components", "schemas", name).Properties)); !slices.Equal(described, fields) {
			t.Errorf("%s is described with %v, and has %v", name, described, fields)
		}
	}
	bottleneck := d.schema("components", "schemas", "Bottleneck")
	for _, found := range regexp.MustCompile(`Bottleneck = "(\w+)"`).FindAllSubmatch(must(os.ReadFile("../../queue/status.go"))(t), -1) {
		if err := bottleneck.Validate(string(found[1])); err != nil {
			t.Error(err)
		}
	}
}
