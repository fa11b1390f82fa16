//go:build unix

package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/queue"
)

func TestWorkTurnsExitStatusIntoOutcome(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 1000/s, retry: {attempts: 2, backoff: 1ms}}}")
	run := commandLine(t, n)
	run("work", "q", "--", "no such | command").want(t, 1, "no shell")
	worker := sluicetest.Command(t, []string{"SLUICE_URL=" + n.URL}, "work", "q", "--concurrency", "2", "--rest", "1h", "--",
		"sh", "-c", `echo why >&2; printf %s "$SLUICE_JOB_KEY|$SLUICE_JOB_META_A_B"; exit $(cat)`)
	if err := worker.Start(); err != nil {
		t.Fatal(err)
	}
	if got := run("submit", "q", "0", "--key", "$(id)", "--meta", "a-b=c", "--wait", "1m"); got.code != 0 || got.stdout != "$(id)|c" {
		t.Errorf("the result is %+v", got)
	}
	run("submit", "q", "65", "--wait", "1m", "--json").want(t, 1, `"attempt":1`, "is dead: exit status 65: why")
	run("submit", "q", "3", "--wait", "1m", "--json").want(t, 1, `"attempt":2`, "is dead: exit status 3: why")
	submit(n, "75")
	n.Await("the rest", func() bool { return status(n).Bottleneck == queue.BottleneckThrottled })
	_ = worker.Process.Signal(syscall.SIGTERM)
	if err := worker.Wait(); err != nil {
		t.Error(err)
	}
}

// workOnce has a worker run a script on one job until that has ended, and returns the outcomes of submit and work.
func workOnce(t *testing.T, script string, flags ...string) (submitted, worked outcome) {
	t.Helper()
	n := sluicetest.Start(t, "queues: {q: {rate: 1000/s, retry: {attempts: 2, backoff: 1ms}}}")
	var stdout, stderr strings.Builder
	worker := sluicetest.Command(t, []string{"SLUICE_URL=" + n.URL}, slices.Concat([]string{"work", "q"}, flags, []string{"--", "sh", "-c", script})...)
	worker.Stdout, worker.Stderr = &stdout, &stderr
	if err := worker.Start(); err != nil {
		t.Fatal(err)
	}
	submitted = commandLine(t, n)("submit", "q", "the body", "--wait", "1m")
	_ = worker.Process.Signal(syscall.SIGTERM)
	if err := worker.Wait(); err != nil {
		t.Errorf("%v: %s", err, &stderr)
	}
	return submitted, outcome{stdout: stdout.String(), stderr: stderr.String()}
}

func TestWorkStopsAndRetriesACommandThatTimesOut(t *testing.T) {
	t.Parallel()
	submitted, worked := workOnce(t, "sleep 100", "--timeout", "50ms")
	submitted.want(t, 1, "is dead: timed out after 50ms")
	worked.want(t, 0, "attempt 1  retry", "attempt 2  retry")
}

func TestWorkWithNoResultPassesTheOutputOn(t *testing.T) {
	t.Parallel()
	submitted, worked := workOnce(t, "cat", "--no-result")
	if submitted != (outcome{}) || !strings.Contains(worked.stderr, "the body") {
		t.Errorf("submit gave %+v, and work %+v", submitted, worked)
	}
}

func TestWorkDrainsOnASignal(t *testing.T) {
	t.Parallel()
	for patience, want := range map[string]queue.State{"1m": queue.Done, "1ms": queue.Queued} {
		n := sluicetest.Start(t, fast)
		id := submit(n, "").ID
		dir := t.TempDir()
		log := must(os.Create(filepath.Join(dir, "log")))(t)
		defer log.Close()
		logged := func(words string) func() bool {
			return func() bool { return strings.Contains(string(must(os.ReadFile(log.Name()))(t)), words) }
		}
		worker := sluicetest.Command(t, []string{"SLUICE_URL=" + n.URL}, "work", "q", "--drain-timeout", patience, "--",
			"sh", "-c", "echo begun >&2; while [ -e log ] && [ ! -e finish ]; do sleep 0.05; done")
		worker.Dir, worker.Stderr = dir, log
		if err := worker.Start(); err != nil {
			t.Fatal(err)
		}
		n.Await("the command", logged("begun"))
		_ = worker.Process.Signal(syscall.SIGTERM)
		if n.Await("the drain", logged("draining")); want == queue.Done {
			must(os.Create(filepath.Join(dir, "finish")))(t).Close()
		}
		if err := worker.Wait(); err != nil || show(n, id).State != want {
			t.Errorf("with %s the worker ended with %v, and the job is %+v", patience, err, show(n, id))
		}
	}
}
