//go:build unix

package queues

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

// servers are three NATS servers as processes. One that runs inside the
// benchmark cannot be killed: it hands its streams on as it stops.
type servers struct {
	url       string
	processes map[string]*os.Process // by server name
}

func buildServer(b *testing.B) (path string) {
	b.Helper()
	path = filepath.Join(b.TempDir(), "nats-server")
	if output, err := exec.CommandContext(b.Context(), "go", "build", "-o", path, "github.com/nats-io/nats-server/v2").CombinedOutput(); err != nil {
		b.Fatalf("building nats-server: %v\n%s", err, output)
	}
	return path
}

func startServers(b *testing.B, binary string) *servers {
	b.Helper()
	addresses := freeAddresses(b, 6)
	urls := func(addresses []string) string { return "nats://" + strings.Join(addresses, ",nats://") }
	s := &servers{url: urls(addresses[:3]), processes: make(map[string]*os.Process)}
	for i := range 3 {
		name, dir := fmt.Sprint("s", i), b.TempDir()
		config := fmt.Sprintf("server_name: %s\nlisten: %q\njetstream: {store_dir: %q, sync_interval: always}\ncluster: {name: bench, listen: %q}\n",
			name, addresses[i], dir, addresses[3+i])
		must(b, os.WriteFile(filepath.Join(dir, "nats.conf"), []byte(config), 0o600))
		cmd := exec.CommandContext(b.Context(), binary, "-c", filepath.Join(dir, "nats.conf"), "--routes", urls(addresses[3:]))
		must(b, cmd.Start())
		b.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
		s.processes[name] = cmd.Process
	}
	return s
}

func freeAddresses(b *testing.B, n int) (addresses []string) {
	b.Helper()
	listeners := make([]net.Listener, n)
	for i := range listeners {
		var err error
		listeners[i], err = net.Listen("tcp", "127.0.0.1:0")
		must(b, err)
		defer listeners[i].Close()
		addresses = append(addresses, listeners[i].Addr().String())
	}
	return addresses
}

func (s *servers) leader(b *testing.B, streamName string) *os.Process {
	b.Helper()
	conn, err := nats.Connect(s.url)
	must(b, err)
	defer conn.Close()
	js, err := jetstream.New(conn)
	must(b, err)
	stream, err := js.Stream(b.Context(), streamName)
	must(b, err)
	return s.processes[stream.CachedInfo().Cluster.Leader]
}
