//go:build unix

package check

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
)

func TestTheLocalClusterActsAsOneAndStopsOnCtrlC(t *testing.T) {
	sluicetest.Need(t, "redis-server")
	dir, secrets := checkout(t)
	bin := t.TempDir()
	build := exec.Command("go", "build", "-o", bin, "./deploy/local", "github.com/nats-io/nats-server/v2")
	build.Dir, build.Stderr = "../..", os.Stderr
	if err := build.Run(); err != nil || os.Symlink(sluicetest.Command(t, nil).Path, filepath.Join(bin, "sluice")) != nil {
		t.Fatal("the programs cannot be built:", err)
	}
	var cmd *exec.Cmd
	var said string
	var port int
	for !strings.Contains(said, "Ready") {
		port, said = 10_000+rand.IntN(1900), "" // below the ports of other tests
		cmd = exec.Command(filepath.Join(bin, "local"), "-bin", bin, "-port", fmt.Sprint(port))
		cmd.Dir = filepath.Dir(dir)
		lines := bufio.NewScanner(must(cmd.StdoutPipe())(t))
		cmd.Stderr = cmd.Stdout
		if err := cmd.Start(); err != nil {
			t.Fatal(err)
		}
		started := cmd
		t.Cleanup(func() { _, _ = started.Process.Signal(os.Interrupt), started.Wait() })
		for !strings.Contains(said, "Ready") && lines.Scan() {
			said += lines.Text() + "\n"
		}
		if !strings.Contains(said, "Ready") && !strings.Contains(said, "other ports") {
			t.Fatal(said)
		}
	}

	do := func(node int, path, body string) sluicetest.Response {
		return sluicetest.Request(t, fmt.Sprint("POST http://127.0.0.1:", port+2*node, path), body, "Authorization: Bearer "+secrets["ADMIN_TOKEN"])
	}
	do(0, "/v1/queues/orders/jobs", "through the first").Want(http.StatusAccepted)
	if got := do(1, "/v1/queues/orders/pull", "{}").Body; !strings.Contains(got, "through the first") {
		t.Errorf("the second node hands out %s", got)
	}
	const most = `{"checks": [{"limit": "api", "cost": 100}]}`
	do(0, "/v1/check", most).Want(http.StatusOK)
	do(1, "/v1/check", most).Want(http.StatusTooManyRequests)

	if err := cmd.Process.Signal(os.Interrupt); err != nil || cmd.Wait() != nil {
		t.Errorf("Ctrl-C ends in %v", cmd.ProcessState)
	}
	pids := regexp.MustCompile(`pid (\d+)`).FindAllStringSubmatch(said, -1)
	for _, pid := range pids {
		if syscall.Kill(must(strconv.Atoi(pid[1]))(t), 0) == nil {
			t.Errorf("the process %s is left", pid[1])
		}
	}
	if len(pids) < 6 {
		t.Errorf("it started only %s", said)
	}
}
