package natstest

import (
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/sluice/sluice/internal/streams"
)

// Oldest returns the path of the oldest nats-server that Sluice runs on. It is
// built from its Go module into bin/, unless .ci/install has done that. If that
// fails the test is skipped, or fails if CI is true.
//
// NATSTEST_SERVER names another program to take its place.
func Oldest(t testing.TB) string {
	t.Helper()
	if path := os.Getenv("NATSTEST_SERVER"); path != "" {
		return path
	}
	path, err := buildOldest()
	if err != nil && os.Getenv("CI") != "true" {
		t.Skipf("this test needs nats-server %s: %v", streams.LeastVersion, err)
	}
	if err != nil {
		t.Fatalf("this test needs nats-server %s, and CI is true: %v", streams.LeastVersion, err)
	}
	return path
}

var buildOldest = sync.OnceValues(func() (string, error) {
	ctx := context.Background()
	root, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}", "github.com/sluice/sluice").Output()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(strings.TrimSpace(string(root)), "bin", "nats-server-"+streams.LeastVersion)
	path := filepath.Join(dir, "nats-server")
	if runtime.GOOS == "windows" {
		path += ".exe"
	}
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	// The tests of several packages may be building it at once.
	own, err := os.MkdirTemp(dir, "build")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(own)
	build := exec.CommandContext(ctx, "go", "install", "github.com/nats-io/nats-server/v2@v"+streams.LeastVersion)
	build.Env = append(os.Environ(), "GOBIN="+own, "GOFLAGS=")
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%w: %s", err, output)
	}
	return path, os.Rename(filepath.Join(own, filepath.Base(path)), path)
})

// StartProgram runs the nats-server at path as one process, or as a cluster of
// size. config is added to the configuration file of each. Stopping one kills it.
func StartProgram(t testing.TB, path string, size int, config string) *Cluster {
	t.Helper()
	c := prepare(t, size, nil)
	c.program, c.config = path, config
	c.Restart()
	if size > 1 {
		c.awaitReplicas()
	}
	return c
}

// A process is a nats-server that runs beside the test.
type process struct{ cmd *exec.Cmd }

func (c *Cluster) launch(o *server.Options) *process {
	c.t.Helper()
	address := fmt.Sprint(host, ":", o.Port)
	config := fmt.Sprintf("server_name: %s\nlisten: %q\n%s\n", o.ServerName, address, c.config)
	args := []string{"--jetstream", "--store_dir", o.StoreDir, "--config", filepath.Join(o.StoreDir, "nats.conf")}
	if len(o.Routes) > 0 {
		config += fmt.Sprintf("cluster {name: %s, listen: \"%s:%d\"}\n", o.Cluster.Name, host, o.Cluster.Port)
		var routes []string
		for _, route := range o.Routes {
			routes = append(routes, route.String())
		}
		args = append(args, "--routes", strings.Join(routes, ","))
	}
	if err := os.WriteFile(filepath.Join(o.StoreDir, "nats.conf"), []byte(config), 0o600); err != nil {
		c.t.Fatal(err)
	}
	p := &process{exec.CommandContext(context.Background(), c.program, args...)}
	if err := p.cmd.Start(); err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(p.kill)
	c.await("the NATS server on "+address+" to listen", func() bool {
		conn, err := (&net.Dialer{Timeout: time.Second}).DialContext(context.Background(), "tcp", address)
		return err == nil && conn.Close() == nil
	})
	return p
}

func (p *process) kill() {
	if p.cmd.ProcessState == nil {
		_ = p.cmd.Process.Kill() // it may have exited by itself
		_ = p.cmd.Wait()         // which reports the signal
	}
}
