package main

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sluice/sluice/internal/certtest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
)

// commandLine runs commands against a node.
func commandLine(t *testing.T, n *sluicetest.Node) func(args ...string) outcome {
	return func(args ...string) outcome { return sluice(t, []string{"SLUICE_URL=" + n.URL}, args...) }
}

func printed[T any](t *testing.T, o outcome) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(o.stdout), &v); err != nil {
		t.Fatalf("%v in %s%s", err, o.stdout, o.stderr)
	}
	return v
}

func TestSubmitTakesOptionsFilesAndPipes(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	run := commandLine(t, n)
	run("submit", "q", "one", "--key", "50% é", "--cost", "3", "--priority", "high", "--meta", "A=b", "--deferrable").want(t, 0, "queued")
	if j := pull(t, n, 1)[0]; string(j.Body) != "one" || j.Key != "50% é" || j.Cost != 3 || j.Priority != 1 || j.Meta["a"] != "b" || !j.Deferrable {
		t.Errorf("the job is %+v", j)
	}
	file := writeFile(t, "utf16.txt", "\xff\xfea\x00\r\x00\n\x00\r\x00\n\x00\xe9\x00")
	run("submit", "q", "-f", file, "--idempotency-key", "k").want(t, 0, "2 accepted, 0 refused")
	run("submit", "q", "-f", file, "--idempotency-key", "k").want(t, 0, "2 duplicates")
	if jobs := pull(t, n, 2); string(jobs[0].Body) != "a" || string(jobs[1].Body) != "é" {
		t.Errorf("the jobs are %+v", jobs)
	}
	run("submit", "q", "-f", writeFile(t, "latin1.txt", "a\n\xe9\n")).want(t, 1, "line 2 is not UTF-8", "Nothing was sent")
	run("submit", "q", "--records", "--key", "all", "-f", writeFile(t, "records", "{\"key\": \"own\"}\n{\"kye\": 1}\n{}\n")).want(t, 1, "line 2: ", "2 accepted, 1 refused")
	run("keys", "q", "--state", "queued").want(t, 0, "\nall ", "\nown ")

	piped := sluicetest.Command(t, []string{"SLUICE_URL=" + n.URL}, "submit", "q", "--key", "pipe")
	piped.Stdin = strings.NewReader(strings.Repeat("line\n", 2500))
	if out, err := piped.CombinedOutput(); err != nil || string(out) != "2500 accepted, 0 refused\n" {
		t.Errorf("%v: %s", err, out)
	}
	if page := printed[wire.JobPage](t, run("jobs", "q", "--key", "pipe", "--all", "--json")); len(page.Jobs) != 2500 {
		t.Errorf("%d jobs are listed", len(page.Jobs))
	}
}

func TestSubmitWholeKeepsEveryByte(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast)
	const body = "\xff\xfea\r\n\n\x00\xe9\x1a" // all that a reader of lines would drop or refuse
	commandLine(t, n)("submit", "q", "--whole", "-f", writeFile(t, "binary", body)).want(t, 0, "queued")
	piped := sluicetest.Command(t, []string{"SLUICE_URL=" + n.URL}, "submit", "q", "--whole")
	piped.Stdin = strings.NewReader(body)
	if out, err := piped.CombinedOutput(); err != nil || status(n).Counts.Queued != 2 {
		t.Fatalf("%v, with %+v: %s", err, status(n).Counts, out)
	}
	for _, job := range pull(t, n, 2) {
		if string(job.Body) != body {
			t.Errorf("the body is %q", job.Body)
		}
	}
}

func TestSubmitCountsRefusalsOrWaitsForRoom(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 1000/s, capacity: 2}}")
	commandLine(t, n)("submit", "q", "a", "b", "x").want(t, 1, "argument 3: queue_full", "2 accepted, 1 refused (1 queue_full)")
	patient := sluicetest.Command(t, []string{"SLUICE_URL=" + n.URL}, "submit", "q", "c", "d", "e", "--wait-for-room")
	if err := patient.Start(); err != nil {
		t.Fatal(err)
	}
	var got string
	for _, job := range pull(t, n, 5) {
		got += string(job.Body)
	}
	if err := patient.Wait(); err != nil || got != "abcde" {
		t.Errorf("the jobs were %s, and the command ended with %v", got, err)
	}
}

func TestCommandsLookAndOperate(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 1000/s}}\nlimits: {api: {rate: 1/day}}")
	run := commandLine(t, n)
	const key = "\x1b[2J\u202e"
	id := printed[wire.Job](t, run("submit", "q", "\u009bbody", "--key", key, "--json")).ID
	settle(t, n, pull(t, n, 1)[0].Lease, `"outcome": "fail", "error": "bell\u0007"`)
	for _, step := range []struct {
		command string
		code    int
		words   string
	}{
		{"jobs q --state dead", 0, `"\x1b[2J\u202e"  dead`},
		{"jobs q " + id, 0, `"bell\a"`},
		{"jobs q --json", 0, `\u009bbody`},
		{"pause q", 0, "paused q"},
		{"replay q --all", 0, "replayed 1 job"},
		{"queues", 0, "paused"},
		{"override q --rate 5/s", 0, "5/s"},
		{"queues q", 0, "override   5/s"},
		{"queues q", 0, "KiB of 1.0GiB"},
		{"override q --clear", 0, "1000/s"},
		{"resume q", 0, "resumed q, with 1 job waiting"},
		{"purge q", 2, "--all"},
		{"purge q --key=", 0, "cancelled 0 jobs"},
		{"cancel q " + id, 0, "cancelled " + id},
		{"cancel q ..", 1, "unknown_job"},
		{"check api=" + key, 0, "allowed"},
		{"check api --wait 1s --key " + key, 1, "denied: try again in"},
		{"limits api", 0, `\u202e": 1 denied`},
		{"reset api " + key, 0, "reset the key"},
		{"check api=" + key, 0, "allowed"},
		{"nodes", 0, "the one asked"},
		{"queues nope", 1, "unknown_queue"},
		{"submit q a --cost 0", 2, "whole number from 1"},
		{"work q cat", 2, "then --"},
		{"__complete pause q", 0, "q\n:4"},
		{"completion bash", 0, "bash completion"},
		{"completion csh", 2, "csh"},
		{"version", 0, "sluice "},
	} {
		got := run(strings.Fields(step.command)...)
		if got.want(t, step.code, step.words); strings.ContainsAny(got.stdout+got.stderr, "\x1b\u202e\u009b\a") {
			t.Errorf("%q wrote %+q", step.command, got.stdout+got.stderr)
		}
	}
	n.Stop()
	run("queues").want(t, 1, "cannot reach Sluice at "+n.URL, "SLUICE_URL")
	run("submit", "q", "a", "b").want(t, 1, "cannot reach Sluice at "+n.URL)
}

func TestCommandsUseATokenAndAnAuthority(t *testing.T) {
	t.Parallel()
	pem := filepath.Join(t.TempDir(), "both.pem")
	certtest.Write(t, pem)
	n := sluicetest.New(t, guarded, "SLUICE_TLS_CERT="+pem, "SLUICE_TLS_KEY="+pem)
	n.Listen()
	url := "SLUICE_URL=" + strings.Replace(n.URL, "http:", "https:", 1)
	sluice(t, []string{url}, "limits").want(t, 1, "SLUICE_CA_FILE")
	sluice(t, []string{url}, "limits", "--ca-file", pem).want(t, 1, "unauthorized", "SLUICE_TOKEN")
	sluice(t, []string{url, "SLUICE_CA_FILE=" + pem, "SLUICE_TOKEN=hush-ops\r\n"}, "limits").want(t, 0, "token_bucket")
}

func TestEveryCommandHasExamples(t *testing.T) {
	for _, cmd := range newRoot().Commands() {
		if !strings.Contains(cmd.Example, "sluice "+cmd.Name()) {
			t.Errorf("%s has no example", cmd.Name())
		}
	}
}

func TestTheDemoRunsBesideATakenPortAndLeavesNothing(t *testing.T) {
	t.Parallel()
	taken := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	defer taken.Close()
	temporary := t.TempDir()
	got := sluice(t, []string{"TMPDIR=" + temporary, "SLUICE_CONFIG=none"}, "demo", "--for", "3s", "--port", fmt.Sprint(taken.Addr().(*net.TCPAddr).Port))
	got.want(t, 0, "Console: http://127.0.0.1:")
	flowed := regexp.MustCompile(`[1-9]\d* jobs arrived.*; 0 were refused.\n[1-9]\d* were released`).MatchString(got.stdout)
	if !flowed || strings.Contains(got.stdout, "\x1b") || strings.Contains(got.stdout, taken.Addr().String()+"/") {
		t.Errorf("the demo wrote\n%s", got.stdout)
	}
	if left := must(os.ReadDir(temporary))(t); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
}
