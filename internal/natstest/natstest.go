// Package natstest runs real NATS servers with JetStream inside a test, on
// loopback and free ports. They are stopped when the test ends.
package natstest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	host = "127.0.0.1"
	// patience outlasts a few elections on a busy machine.
	patience = 40 * time.Second
)

// A Cluster is one server or several. Use it from the test's own goroutine.
type Cluster struct {
	t           testing.TB
	options     []*server.Options
	servers     []*server.Server
	credentials nats.Option // may be nil

	// With a program, the servers are processes instead.
	program, config string
	processes       []*process
}

// Start runs one server. Each change is applied to its options first.
func Start(t testing.TB, changes ...func(*server.Options)) *Cluster {
	t.Helper()
	return start(t, 1, changes)
}

// StartCluster runs three servers, and returns once they can hold a stream with three replicas.
func StartCluster(t testing.TB, changes ...func(*server.Options)) *Cluster {
	t.Helper()
	return StartClusterAs(t, nil, changes...)
}

// StartClusterAs is [StartCluster] for servers that ask for credentials, which every connection then gives.
func StartClusterAs(t testing.TB, credentials nats.Option, changes ...func(*server.Options)) *Cluster {
	t.Helper()
	c := start(t, 3, changes)
	c.credentials = credentials
	c.await("the servers to form a cluster", func() bool {
		return slices.ContainsFunc(c.servers, func(s *server.Server) bool { return len(s.JetStreamClusterPeers()) == 3 })
	})
	c.awaitJetStream("JetStream to answer", func(js jetstream.JetStream) error {
		_, err := js.AccountInfo(context.Background())
		return err
	})
	return c
}

// awaitReplicas is for processes, which can be asked only what any client can.
func (c *Cluster) awaitReplicas() {
	c.t.Helper()
	c.awaitJetStream("the servers to hold a stream with three replicas", func(js jetstream.JetStream) error {
		_, err := js.CreateStream(context.Background(), jetstream.StreamConfig{Name: "natstest", Replicas: 3, MaxBytes: 1024})
		// One that was created too early may never get a leader.
		return errors.Join(err, js.DeleteStream(context.Background(), "natstest"))
	})
}

func (c *Cluster) awaitJetStream(what string, try func(jetstream.JetStream) error) {
	c.t.Helper()
	nc := c.Connect()
	defer nc.Close()
	js, err := jetstream.New(nc, jetstream.WithDefaultTimeout(time.Second))
	if err != nil {
		c.t.Fatal(err)
	}
	c.await(what, func() bool { return try(js) == nil })
}

func start(t testing.TB, size int, changes []func(*server.Options)) *Cluster {
	t.Helper()
	c := prepare(t, size, changes)
	c.Restart()
	return c
}

func prepare(t testing.TB, size int, changes []func(*server.Options)) *Cluster {
	t.Helper()
	c := &Cluster{t: t, servers: make([]*server.Server, size), processes: make([]*process, size)}
	ports := freePorts(t, 2*size)
	var routes []string
	for _, port := range ports[size:] {
		routes = append(routes, fmt.Sprintf("nats://%s:%d", host, port))
	}
	for i := range size {
		o := &server.Options{
			ServerName: fmt.Sprint("n", i), Host: host, Port: ports[i],
			JetStream: true, StoreDir: t.TempDir(), NoSigs: true, NoLog: true,
		}
		if size > 1 {
			o.Cluster = server.ClusterOpts{Name: "test", Host: host, Port: ports[size+i]}
			o.Routes = server.RoutesFromStr(strings.Join(routes, ","))
		}
		for _, change := range changes {
			change(o)
		}
		c.options = append(c.options, o)
	}
	t.Cleanup(c.Stop)
	return c
}

// freePorts picks ports ahead, since routes name them and a restart reuses them.
// They are below those that the system hands out, one of which any program's
// next connection could take while the server is not listening.
func freePorts(t testing.TB, n int) (ports []int) {
	t.Helper()
	for tries := 1; len(ports) < n; tries++ {
		port := 12_000 + rand.IntN(20_000)
		l, err := new(net.ListenConfig).Listen(context.Background(), "tcp", fmt.Sprint(host, ":", port))
		if err == nil {
			defer l.Close()
			ports = append(ports, port)
		} else if tries > 100 {
			t.Fatal(err)
		}
	}
	return ports
}

// URL names every server, in the form that [nats.Connect] takes.
func (c *Cluster) URL() string {
	var urls []string
	for _, o := range c.options {
		urls = append(urls, fmt.Sprintf("nats://%s:%d", host, o.Port))
	}
	return strings.Join(urls, ",")
}

// Connect returns a connection that reconnects for ever and is closed when the test ends.
func (c *Cluster) Connect(options ...nats.Option) *nats.Conn {
	c.t.Helper()
	usual := []nats.Option{
		nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1),
		nats.ReconnectWait(20 * time.Millisecond), nats.ReconnectJitter(0, 0), c.credentials,
	}
	nc, err := nats.Connect(c.URL(), append(usual, options...)...)
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(nc.Close)
	return nc
}

// Stop stops every server. Their stores stay.
func (c *Cluster) Stop() {
	for i := range c.servers {
		c.stop(i)
	}
}

// StopLeader stops the server that leads the named stream.
func (c *Cluster) StopLeader(stream string) {
	c.t.Helper()
	leader := -1
	if c.program != "" {
		c.awaitJetStream("the stream "+stream+" to have a leader", func(js jetstream.JetStream) error {
			found, err := js.Stream(context.Background(), stream)
			if err != nil {
				return err
			}
			_, err = fmt.Sscanf(found.CachedInfo().Cluster.Leader, "n%d", &leader)
			return err
		})
		c.stop(leader)
		return
	}
	c.await("the stream "+stream+" to have a leader", func() bool {
		leader = slices.IndexFunc(c.servers, func(s *server.Server) bool {
			return s != nil && s.JetStreamIsStreamLeader(server.DEFAULT_GLOBAL_ACCOUNT, stream)
		})
		return leader >= 0
	})
	c.stop(leader)
}

func (c *Cluster) stop(i int) {
	if p := c.processes[i]; p != nil {
		p.kill()
		c.processes[i] = nil
	}
	if s := c.servers[i]; s != nil {
		s.Shutdown()
		s.WaitForShutdown()
		c.servers[i] = nil
	}
}

// Restart starts the servers that are stopped, with the ports and stores they had.
func (c *Cluster) Restart() {
	c.t.Helper()
	for i, o := range c.options {
		if c.servers[i] != nil || c.processes[i] != nil {
			continue
		}
		if c.program != "" {
			c.processes[i] = c.launch(o)
			continue
		}
		s, err := server.NewServer(o.Clone())
		if err != nil {
			c.t.Fatal(err)
		}
		c.servers[i] = s
		s.Start()
		if !s.ReadyForConnections(patience) {
			c.t.Fatalf("the NATS server on port %d did not start", o.Port)
		}
	}
}

// await polls, because a server has no event to wait for.
func (c *Cluster) await(what string, done func() bool) {
	c.t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			c.t.Fatalf("waited %v for %s", patience, what)
		}
	}
}
