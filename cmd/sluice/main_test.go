package main

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func TestMain(m *testing.M) { sluicetest.Main(m) }

// fast is a queue whose pace no test waits for.
const fast = "queues: {q: {rate: 100000/s, burst: 1000}}"

func submit(n *sluicetest.Node, body string, headers ...string) wire.Job {
	return sluicetest.Decode[wire.Job](n.Do("POST /v1/queues/q/jobs", body, headers...).Want(http.StatusAccepted))
}

func show(n *sluicetest.Node, id string) wire.Job {
	return sluicetest.Decode[wire.Job](n.Do("GET /v1/queues/q/jobs/"+id, "").Want(http.StatusOK))
}

func status(n *sluicetest.Node) queue.Status {
	return sluicetest.Decode[queue.Status](n.Do("GET /v1/queues/q", "").Want(http.StatusOK))
}

// pull returns exactly count jobs.
func pull(t *testing.T, n *sluicetest.Node, count int) (jobs []queue.Job) {
	t.Helper()
	for len(jobs) < count {
		response := n.Do("POST /v1/queues/q/pull", fmt.Sprintf(`{"max": %d}`, count-len(jobs))).Want(http.StatusOK)
		got := sluicetest.Decode[wire.PullResponse](response).Jobs
		if len(got) == 0 {
			t.Fatalf("pulled %d jobs, want %d", len(jobs), count)
		}
		for _, job := range got {
			jobs = append(jobs, job.Job())
		}
	}
	return jobs
}

// settle takes the JSON members of a settlement, but for its lease.
func settle(t *testing.T, n *sluicetest.Node, lease, members string) {
	t.Helper()
	response := n.Do("POST /v1/queues/q/settle", fmt.Sprintf(`{"settlements": [{"lease": %q, %s}]}`, lease, members))
	if !sluicetest.Decode[wire.SettleResponse](response.Want(http.StatusOK)).Results[0].OK {
		t.Fatalf("settling with %s: %s", members, response.Body)
	}
}

// awaitPull returns once a pull is waiting on the queue.
func awaitPull(n *sluicetest.Node) {
	n.Await("a pull", func() bool { return n.Metric(`sluice_queue_waiting_pulls{queue="q"}`) > 0 })
}

type outcome struct {
	code           int
	stdout, stderr string
}

func sluice(t *testing.T, env []string, args ...string) outcome {
	t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := sluicetest.Command(t, env, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr = t.TempDir(), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return outcome{cmd.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

func (o outcome) want(t *testing.T, code int, words ...string) {
	t.Helper()
	for _, w := range words {
		if !strings.Contains(o.stdout+o.stderr, w) {
			t.Errorf("the output lacks %q:\n%s%s", w, o.stdout, o.stderr)
		}
	}
	if o.code != code {
		t.Errorf("exited with %d, want %d:\n%s%s", o.code, code, o.stdout, o.stderr)
	}
}

func writeFile(t *testing.T, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestTheSampleConfigurationServes(t *testing.T) {
	t.Parallel()
	sample, err := os.ReadFile("../../deploy/sluice.yaml")
	if err != nil {
		t.Fatal(err)
	}
	n := sluicetest.Start(t, string(sample))
	sluice(t, nil, "validate", n.Config).want(t, 0, "is valid", "queues: completions, exports, orders, webhooks", "limits: api, exports, login")
	sluice(t, nil, "validate", "--json", n.Config).want(t, 0, `"limits":["api","exports","login"],"routes":[`)
	n.Do("POST /v1/queues/orders/jobs", "hello").Want(http.StatusAccepted)
	n.Stop()
}

func TestValidateReportsEveryProblem(t *testing.T) {
	t.Parallel()
	path := writeFile(t, "bad.yaml", "queues:\n  q:\n    rate: fast\n    capacty: 3\n")
	sluice(t, nil, "validate", path).want(t, 1, "bad.yaml:3: queues.q.rate", "bad.yaml:4: queues.q.capacty", "did you mean capacity")
	sluice(t, []string{"SLUICE_CONFIG=" + path}, "validate").want(t, 1, "bad.yaml:3")
	sluice(t, nil, "validate").want(t, 1, "sluice.yaml: cannot read")
}

func TestWrongUsageExitsWithTwo(t *testing.T) {
	t.Parallel()
	sluice(t, nil, "serv").want(t, 2, "unknown command", "serve")
	sluice(t, nil, "serve", "--confg", "x").want(t, 2, "--confg", "sluice serve --help")
	sluice(t, nil, "validate", "a", "b").want(t, 2, "at most 1")
}

func TestFaultySettingsAreNamed(t *testing.T) {
	t.Parallel()
	config := writeFile(t, "sluice.yaml", fast)
	for setting, words := range map[string]string{
		"SLUICE_HTTP_ADDR=0.0.0.0:0":         "beyond loopback",
		"SLUICE_HTTP_ADDR=:0":                "beyond loopback",
		"SLUICE_HTTP_ADDR=[::]:0":            "beyond loopback",
		"SLUICE_NATS_ADDR=0.0.0.0:0":         "beyond loopback",
		"SLUICE_HTTP_ADDR=8080":              "host:port",
		"SLUICE_NATS_ADDR=127.0.0.1:99999":   "port",
		"SLUICE_FSYNC=never":                 "always",
		"SLUICE_REPLICAS=three":              "whole number",
		"SLUICE_REPLICAS=3":                  "one replica",
		"SLUICE_NAMESPACE=a.b":               "usable name",
		"SLUICE_NATS_URL=nats://me:s%zzret@": "not a URL",
	} {
		name, _, _ := strings.Cut(setting, "=")
		got := sluice(t, []string{"SLUICE_HTTP_ADDR=127.0.0.1:0", "SLUICE_NATS_ADDR=off", setting}, "serve", "--config", config)
		if got.want(t, 1, name, words); strings.Contains(got.stderr, "zzret") {
			t.Errorf("a password is shown: %s", got.stderr)
		}
	}
}

func TestAFlagWinsOverItsVariable(t *testing.T) {
	t.Parallel()
	env := []string{"SLUICE_CONFIG=from-variable.yaml", "SLUICE_REPLICAS=junk"}
	sluice(t, env, "serve", "--config", "from-flag.yaml", "--replicas", "1").want(t, 1, "from-flag.yaml")
}

func TestEverySettingHasHelp(t *testing.T) {
	for _, v := range variables() {
		if settingHelp[v.Key] == "" {
			t.Errorf("%s has no help", v.Key)
		}
	}
}

func TestAClientDoesNotLinkTheNATSServer(t *testing.T) {
	t.Parallel()
	const server = "github.com/nats-io/nats-server"
	for pkg, want := range map[string]bool{"workers": false, "queue/durable": false, "shaper": true} {
		deps, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "../../"+pkg).Output()
		if err != nil {
			t.Fatal(err)
		}
		if got := bytes.Contains(deps, []byte(server)); got != want {
			t.Errorf("package %s links nats-server: %v, want %v", pkg, got, want)
		}
	}
}
