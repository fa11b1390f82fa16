// Package redistest runs the redis-server on the PATH inside a test, on loopback
// and free ports, and stops it when the test ends. Without one a test is skipped,
// or fails if CI is true; [AnyURL] falls back on miniredis.
package redistest

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sluice/sluice/internal/certtest"
)

const (
	host = "127.0.0.1"
	// patience outlasts a failover on a busy machine.
	patience = 40 * time.Second
)

// A Server is one redis-server process. Use it from the test's own goroutine.
type Server struct {
	t        testing.TB
	dir      string
	port     int
	password string
	secure   bool
	sentinel bool
	config   []string

	process *exec.Cmd // nil while stopped
	exited  chan struct{}
	client  *redis.Client
}

// An Option changes a server before it starts.
type Option func(*Server)

// Password makes a server demand one.
func Password(password string) Option { return func(s *Server) { s.password = password } }

// TLS makes a server speak only TLS, and demand a certificate of its clients.
func TLS() Option { return func(s *Server) { s.secure = true } }

// Config adds lines to a server's configuration file.
func Config(lines ...string) Option {
	return func(s *Server) { s.config = append(s.config, lines...) }
}

// Installed reports whether there is a redis-server. If CI is true, there must be.
func Installed(t testing.TB) bool {
	t.Helper()
	_, err := exec.LookPath("redis-server")
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatal("redis-server is not on the PATH, and CI is true")
	}
	return err == nil
}

// Start runs one server, which keeps nothing on disk.
func Start(t testing.TB, options ...Option) *Server {
	t.Helper()
	if !Installed(t) {
		t.Skip("this test needs redis-server on the PATH")
	}
	s := &Server{t: t, dir: t.TempDir()}
	for _, option := range options {
		option(s)
	}
	t.Cleanup(s.Stop)
	// Another process may take a port between its choice and its use.
	for try := 1; ; try++ {
		s.port = freePort(t)
		s.configure()
		if s.launch() {
			t.Cleanup(func() { s.client.Close() })
			return s
		}
		s.client.Close()
		if try == 3 {
			s.fail()
		}
	}
}

func (s *Server) configure() {
	s.t.Helper()
	lines := []string{"bind " + host, "dir " + strconv.Quote(s.dir), "logfile redis.log", fmt.Sprint("port ", s.port)}
	if !s.sentinel {
		lines = append(lines, `save ""`, "repl-diskless-sync-delay 0", fmt.Sprint("cluster-port ", freePort(s.t)))
	}
	if s.password != "" {
		lines = append(lines, "requirepass "+strconv.Quote(s.password), "masterauth "+strconv.Quote(s.password))
	}
	options := &redis.Options{Addr: s.Addr(), Password: s.password, MaxRetries: -1, DialerRetries: 1, Protocol: 2}
	if s.secure {
		options.TLSConfig = certtest.Write(s.t, s.certificate())
		lines = append(lines, "port 0", fmt.Sprint("tls-port ", s.port),
			"tls-cert-file tls.pem", "tls-key-file tls.pem", "tls-ca-cert-file tls.pem")
	}
	s.client = redis.NewClient(options)
	text := strings.Join(append(lines, s.config...), "\n") + "\n"
	if err := os.WriteFile(filepath.Join(s.dir, "redis.conf"), []byte(text), 0o600); err != nil {
		s.t.Fatal(err)
	}
}

func (s *Server) certificate() string { return filepath.Join(s.dir, "tls.pem") }

// launch reports whether the server came up.
func (s *Server) launch() bool {
	s.t.Helper()
	args := []string{filepath.Join(s.dir, "redis.conf")}
	if s.sentinel {
		args = append(args, "--sentinel")
	}
	_ = os.Remove(filepath.Join(s.dir, "redis.log"))
	process, exited := exec.Command("redis-server", args...), make(chan struct{})
	process.SysProcAttr = diesWithParent()
	if err := process.Start(); err != nil {
		s.t.Fatal(err)
	}
	s.process, s.exited = process, exited
	go func() {
		_ = process.Wait() // it ends by being killed
		close(exited)
	}()
	alive := true
	await(s.t, "redis-server to start", func() bool {
		select {
		case <-exited:
			alive = false
			return true
		default:
			log := s.log()
			return strings.Contains(log, "Ready to accept") || strings.Contains(log, "+monitor")
		}
	})
	return alive
}

func (s *Server) log() string {
	text, _ := os.ReadFile(filepath.Join(s.dir, "redis.log")) // there may be none yet
	return string(text)
}

func (s *Server) fail() {
	s.t.Helper()
	s.t.Fatalf("redis-server did not start on port %d:\n%s", s.port, s.log())
}

// Addr returns the server's host and port.
func (s *Server) Addr() string { return net.JoinHostPort(host, strconv.Itoa(s.port)) }

// URL returns all that redisstore.Open needs to reach the server.
func (s *Server) URL() string {
	u := url.URL{Scheme: "redis", Host: s.Addr()}
	if s.password != "" {
		u.User = url.UserPassword("", s.password)
	}
	if s.secure {
		pem := []string{s.certificate()}
		u.Scheme, u.RawQuery = "rediss", url.Values{"ca_file": pem, "cert_file": pem, "key_file": pem}.Encode()
	}
	return u.String()
}

// Client returns a client of the server, which is closed when the test ends.
func (s *Server) Client() *redis.Client { return s.client }

// Stop kills the server, frozen or not.
func (s *Server) Stop() {
	if s.process != nil {
		_ = s.process.Process.Kill() // it may have exited
		<-s.exited
		s.process = nil
	}
}

// Restart stops the server if it runs, and starts it empty on the port it had.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	if !s.launch() {
		s.fail()
	}
}

// Freeze suspends the server: its connections stay open, and get no answer.
func (s *Server) Freeze() { s.signal(syscall.SIGSTOP) }

// Thaw resumes a frozen server.
func (s *Server) Thaw() { s.signal(syscall.SIGCONT) }

func (s *Server) signal(signal syscall.Signal) {
	if err := s.process.Process.Signal(signal); err != nil {
		s.t.Fatal(err)
	}
}

func freePort(t testing.TB) int {
	t.Helper()
	l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", host+":0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return l.Addr().(*net.TCPAddr).Port
}

// await polls, because a server has no event to wait for.
func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", patience, what)
		}
	}
}
