// Package sluicetest runs the real sluice binary for tests and benchmarks, on
// loopback and free ports.
package sluicetest

import (
	"bytes"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Patience is how long anything is waited for on a busy machine.
const Patience = 60 * time.Second

const retryEvery = 5 * time.Millisecond

var binary string

// Main builds the binary, runs the package's tests and exits. Call it from TestMain.
// The binary has the race detector if the tests do. If SLUICETEST_BINARY is the
// path of one, such as an earlier release, that is tested instead.
func Main(m *testing.M) {
	binary = os.Getenv("SLUICETEST_BINARY")
	if binary != "" {
		os.Exit(m.Run())
	}
	dir, err := os.MkdirTemp("", "sluice-binary")
	var root []byte // the test may be in another module, with other dependencies
	if err == nil {
		root, err = exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/sluice/sluice").Output()
	}
	if err == nil {
		binary = filepath.Join(dir, "sluice")
		build := exec.Command("go", "build", fmt.Sprint("-race=", Race), "-o", binary, "github.com/sluice/sluice/cmd/sluice")
		build.Dir, build.Stderr = strings.TrimSpace(string(root)), os.Stderr
		err = build.Run()
	}
	code := 1
	if err == nil {
		code = m.Run()
	}
	if err = errors.Join(err, os.RemoveAll(dir)); err != nil {
		fmt.Fprintln(os.Stderr, "the sluice binary:", err)
	}
	os.Exit(code)
}

// Command returns a command of the binary, which inherits no SLUICE_ variable but those in env.
// After a data race, the command exits with 66 in place of 0.
func Command(t testing.TB, env []string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), binary, args...)
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, "SLUICE_") }), env...)
	// The race detector would otherwise sleep for a second at every exit.
	cmd.Env = append(cmd.Env, "GORACE=atexit_sleep_ms=0 "+os.Getenv("GORACE"))
	return cmd
}

// A Node is `sluice serve` with a configuration and a data directory of its own.
// It keeps them, and its ports, from one start to the next.
type Node struct {
	Config  string // the file's path
	DataDir string
	Env     []string // added to the environment at each start
	// MaxFiles, if set, is the process's limit on open files, both soft and hard. It needs a Unix shell.
	MaxFiles int

	// Known once the node has started.
	URL        string
	NATSURL    string
	GatewayURL string // if it has routes

	t      testing.TB
	cmd    *exec.Cmd
	log    *log
	exited chan struct{}
}

// New returns a node that has not started. It is killed when the test ends.
// A data race in any of its runs fails the test.
func New(t testing.TB, config string, env ...string) *Node {
	t.Helper()
	dir := t.TempDir()
	n := &Node{Config: filepath.Join(dir, "sluice.yaml"), DataDir: filepath.Join(dir, "data"), Env: env, t: t}
	n.Configure(config)
	t.Cleanup(func() {
		if n.cmd != nil {
			n.Kill()
			n.reportRaces()
			if t.Failed() {
				t.Logf("the node's log:\n%s", n.Log())
			}
		}
	})
	return n
}

// Start returns a node that is ready.
func Start(t testing.TB, config string, env ...string) *Node {
	t.Helper()
	n := New(t, config, env...)
	n.Start()
	return n
}

// Configure replaces the configuration file.
func (n *Node) Configure(config string) {
	n.t.Helper()
	if err := errors.Join(os.WriteFile(n.Config+".new", []byte(config), 0o600), os.Rename(n.Config+".new", n.Config)); err != nil {
		n.t.Fatal(err)
	}
}

// Start starts the node and waits until it is ready.
func (n *Node) Start() {
	n.t.Helper()
	n.Listen()
	n.AwaitReadiness(http.StatusOK)
}

// Listen starts the node and waits until it listens.
func (n *Node) Listen() {
	n.t.Helper()
	n.Launch()
	found := n.AwaitLog(`msg=listening http=(\S+) nats=(\S+)`)
	n.URL, n.NATSURL = "http://"+found[1], "nats://"+found[2]
	if found = regexp.MustCompile(`msg="the gateway is open" url=(\S+)`).FindStringSubmatch(n.Log()); found != nil {
		n.GatewayURL = found[1]
	}
}

// Launch starts the process and waits for nothing.
func (n *Node) Launch() {
	n.t.Helper()
	address := func(url string) string {
		if _, host, _ := strings.Cut(url, "://"); host != "" {
			return host
		}
		return "127.0.0.1:0"
	}
	cmd := Command(n.t, append([]string{
		"SLUICE_CONFIG=" + n.Config, "SLUICE_DATA_DIR=" + n.DataDir,
		"SLUICE_HTTP_ADDR=" + address(n.URL), "SLUICE_NATS_ADDR=" + address(n.NATSURL), "SLUICE_GATEWAY_ADDR=" + address(n.GatewayURL),
	}, n.Env...), "serve")
	if n.MaxFiles > 0 {
		cmd.Path = "/bin/sh"
		cmd.Args = append([]string{"sh", "-c", fmt.Sprintf(`ulimit -n %d && exec "$@"`, n.MaxFiles), "sh"}, cmd.Args...)
	}
	if n.log != nil {
		n.reportRaces()
	}
	n.log = new(log)
	cmd.Stderr = n.log
	if err := cmd.Start(); err != nil {
		n.t.Fatal(err)
	}
	exited := make(chan struct{})
	n.cmd, n.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // ProcessState has the outcome
		close(exited)
	}()
}

// reportRaces fails the test if the race detector has spoken since the process last started.
func (n *Node) reportRaces() {
	_, report, found := strings.Cut(n.Log(), "WARNING: DATA RACE")
	if found {
		n.t.Errorf("the node has a DATA RACE:%.8000s", report)
	}
}

// PID returns the id of the process.
func (n *Node) PID() int { return n.cmd.Process.Pid }

// Signal sends the process a signal, unless it has exited.
func (n *Node) Signal(signal os.Signal) { _ = n.cmd.Process.Signal(signal) }

// Kill ends the process with SIGKILL.
func (n *Node) Kill() {
	n.Signal(os.Kill)
	<-n.exited
}

// Stop ends the process with SIGTERM, and fails the test unless it exits cleanly.
func (n *Node) Stop() {
	n.t.Helper()
	n.Signal(syscall.SIGTERM)
	if code := n.AwaitExit(); code != 0 {
		n.t.Fatalf("after SIGTERM the node exited with %d", code)
	}
}

// AwaitExit returns the exit code.
func (n *Node) AwaitExit() int {
	n.t.Helper()
	select {
	case <-n.exited:
	case <-time.After(Patience):
		n.t.Fatal("the node did not exit")
	}
	return n.cmd.ProcessState.ExitCode()
}

// Log returns what the process has logged since it last started.
func (n *Node) Log() string { return n.log.String() }

// AwaitLog waits for the log to match a pattern, and returns the submatches.
func (n *Node) AwaitLog(pattern string) (found []string) {
	n.t.Helper()
	re := regexp.MustCompile(pattern)
	n.Await("the log to match "+pattern, func() bool {
		found = re.FindStringSubmatch(n.Log())
		return found != nil
	})
	return found
}

// AwaitReadiness waits for /readyz to answer with the status.
func (n *Node) AwaitReadiness(status int) {
	n.t.Helper()
	n.awaitStatus("/readyz", status)
}

// AwaitNodeReadiness waits for /readyz/node to answer with the status.
func (n *Node) AwaitNodeReadiness(status int) {
	n.t.Helper()
	n.awaitStatus("/readyz/node", status)
}

func (n *Node) awaitStatus(path string, status int) {
	n.t.Helper()
	n.Await(fmt.Sprint(path, " to answer ", status), func() bool {
		response, err := http.Get(n.URL + path)
		return err == nil && response.Body.Close() == nil && response.StatusCode == status
	})
}

// Await polls for a state of the running process, which has no event to wait for.
func (n *Node) Await(what string, done func() bool) {
	n.t.Helper()
	for deadline := time.After(Patience); !done(); {
		select {
		case <-time.After(retryEvery):
		case <-deadline:
			n.t.Fatalf("waited %v for %s", Patience, what)
		case <-n.exited:
			if !done() {
				n.t.Fatalf("the node exited while the test waited for %s", what)
			}
		}
	}
}

type log struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *log) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *log) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
