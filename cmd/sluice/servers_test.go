package main

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// awaitPullable is awaitWorkers for a cluster, where a consumer can be found before pulls can reach it.
func awaitPullable(t *testing.T, n *sluicetest.Node, js jetstream.JetStream) jetstream.Consumer {
	t.Helper()
	workers := awaitWorkers(t, n, js)
	n.Await("the consumer to answer a pull", func() bool {
		_, err := js.Conn().Request("$JS.API.CONSUMER.MSG.NEXT.OUT.workers", []byte("{not a pull"), time.Second)
		return err == nil
	})
	return workers
}

func TestTheMainJobsOnTheOldestServer(t *testing.T) {
	sluicetest.Long(t)
	t.Parallel()
	servers := natstest.StartProgram(t, natstest.Oldest(t), 3, "")
	js := must(jetstream.New(servers.Connect()))(t)
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in.*"}, Replicas: 3}))(t)
	nodes := sluicetest.StartCluster(t, servers.URL(), 2,
		"queues: {q: {rate: 100000/s, burst: 1000, keep: {finished: 0s}}, piped: {rate: 1000/s, "+fromIn+", "+toOut+"}}")
	for i := range 20 {
		must(js.Publish(t.Context(), "in.a", []byte(strconv.Itoa(i))))(t)
	}
	takeNumbered(t, awaitPullable(t, nodes[0], js), 20)

	const jobs = 30
	for i := range jobs {
		submit(nodes[i%2], strconv.Itoa(i)+strings.Repeat(" ", 50_000))
	}
	for _, n := range nodes {
		n.Stop()
	}
	n := nodes[0]
	n.Start()
	for i, job := range pull(t, n, jobs) {
		if got := strings.TrimSpace(string(job.Body)); got != strconv.Itoa(i) {
			t.Fatalf("job %d is %s", i, got)
		}
		settle(t, n, job.Lease, `"outcome": "done"`)
	}
	n.Await("the log to be cleaned", func() bool {
		info := must(js.Stream(t.Context(), "sluice+q"))(t).CachedInfo()
		return info.State.Bytes < 300*units.KiB && info.Config.Replicas == 3
	})
}

// claimVersion returns the URL of a proxy to the server, which says that it has the version.
func claimVersion(t *testing.T, servers *natstest.Cluster, version *atomic.Value) string {
	listener := must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))(t)
	t.Cleanup(func() { listener.Close() })
	carry := func(client net.Conn) {
		defer client.Close()
		upstream, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(servers.URL(), "nats://"))
		if err != nil {
			return
		}
		defer upstream.Close()
		go func() { _, _ = io.Copy(upstream, client) }() // either side may hang up
		for lines := bufio.NewReader(upstream); err == nil; {
			var line string
			line, err = lines.ReadString('\n')
			if strings.HasPrefix(line, "INFO ") {
				line = regexp.MustCompile(`"version":"[^"]*"`).ReplaceAllString(line, fmt.Sprintf(`"version":%q`, version.Load()))
			}
			if err == nil {
				_, err = io.WriteString(client, line)
			}
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go carry(client)
		}
	}()
	return "nats://" + listener.Addr().String()
}

func TestTheServersVersionIsCheckedAtEachConnection(t *testing.T) {
	t.Parallel()
	servers := natstest.Start(t)
	var version atomic.Value
	version.Store("2.9.25")
	n := sluicetest.New(t, fast, "SLUICE_NATS_URL="+claimVersion(t, servers, &version))
	n.Launch()
	if code := n.AwaitExit(); code != 1 || !strings.Contains(n.Log(), "version 2.9.25, and Sluice needs "+streams.LeastVersion) {
		t.Fatalf("exited with %d", code)
	}

	version.Store(streams.LeastVersion)
	n.Start()
	n.AwaitLog("WARN.*advised=" + streams.AdvisedVersion)
	version.Store("2.9.25")
	servers.Stop()
	servers.Restart()
	n.AwaitLog("ERROR.*cannot be used.*2.9.25")
	n.Do("POST /v1/queues/q/jobs", "x").Want(http.StatusServiceUnavailable)
	version.Store(server.VERSION)
	n.AwaitReadiness(http.StatusOK)
	submit(n, "x")
}

func TestTwoDomainsWithOneNamespaceStayApart(t *testing.T) {
	t.Parallel()
	hub, leaf := natstest.StartLinked(t, "hub", "leaf")
	const config = "queues: {q: {rate: 1000/s}, other: {rate: 1/s}}"
	onHub, onLeaf := sluicetest.Start(t, config, "SLUICE_NATS_URL="+hub.URL()), sluicetest.Start(t, config, "SLUICE_NATS_URL="+leaf.URL())
	for range 3 {
		submit(onHub, "hub")
		submit(onLeaf, "leaf")
	}
	if len(onHub.Nodes()) != 1 || len(onLeaf.Nodes()) != 1 {
		t.Errorf("the nodes are %+v and %+v", onHub.Nodes(), onLeaf.Nodes())
	}
	onHub.Stop()
	for range 5 {
		submit(onLeaf, "leaf")
	}

	// The hub's queues are found by their domain, through the leaf.
	through := sluicetest.Start(t, config, "SLUICE_NATS_URL="+leaf.URL(), "SLUICE_NATS_DOMAIN=hub")
	for n, want := range map[*sluicetest.Node]struct {
		body string
		jobs int
	}{through: {"hub", 3}, onLeaf: {"leaf", 8}} {
		if counts := status(n).Counts; counts != (queue.Counts{Queued: want.jobs}) {
			t.Errorf("the queue on the %s has %+v", want.body, counts)
		}
		for _, job := range pull(t, n, want.jobs) {
			if string(job.Body) != want.body {
				t.Errorf("the queue on the %s has a job of the %s", want.body, job.Body)
			}
		}
	}
}

func TestAStartIsRefusedIfAStreamAcrossALeafLinkTakesItsFrames(t *testing.T) {
	t.Parallel()
	hub, leaf := natstest.StartLinked(t, "", "")
	first := sluicetest.Start(t, fast, "SLUICE_NATS_URL="+hub.URL())
	submit(first, "x")
	first.Stop()
	second := sluicetest.New(t, fast, "SLUICE_NATS_URL="+leaf.URL())
	second.Launch()
	if code := second.AwaitExit(); code != 1 || !strings.Contains(second.Log(), "across a leaf link") {
		t.Fatalf("exited with %d", code)
	}
	first.Start()
	pull(t, first, 1)
}

func TestARelayAndASourceUseTheDomainAndFitItsAccount(t *testing.T) {
	t.Parallel()
	hub, leaf := natstest.StartLinked(t, "hub", "leaf")
	limited := natstest.Start(t, natstest.Config(t,
		"jetstream {limits {max_request_batch: 3, max_ack_pending: 10}}\n"+natstest.Account("max_file: 40MB, max_bytes_required: true")))
	for name, c := range map[string]struct {
		streams *natstest.Cluster
		env     []string
	}{
		"domain": {hub, []string{"SLUICE_NATS_URL=" + leaf.URL(), "SLUICE_NATS_DOMAIN=hub"}},
		"limits": {limited, []string{"SLUICE_NATS_URL=" + limited.URL()}},
	} {
		js := must(jetstream.New(c.streams.Connect()))(t)
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in.*"}, MaxBytes: units.MiB}))(t)
			n := sluicetest.Start(t, "queues: {q: {rate: 1000/s, "+fromIn+", "+toOut+"}}", c.env...)
			for i := range 30 {
				must(js.Publish(t.Context(), "in.a", []byte(strconv.Itoa(i))))(t)
			}
			takeNumbered(t, awaitWorkers(t, n, js), 30)
			if out := must(js.Stream(t.Context(), "OUT"))(t).CachedInfo().Config; out.MaxBytes > 0 && out.Discard != jetstream.DiscardNew {
				t.Errorf("the relay's stream would drop jobs: %+v", out)
			}
		})
	}
}

func TestANodeDoesWithTwoConnections(t *testing.T) {
	t.Parallel()
	for allowed, warns := range map[int]bool{2: true, 3: false} {
		servers := natstest.Start(t, func(o *server.Options) { o.MaxConn = 1 + allowed })
		js := must(jetstream.New(servers.Connect()))(t)
		n := sluicetest.Start(t, "queues: {q: {rate: 1000/s}}", "SLUICE_NATS_URL="+servers.URL())
		must(js.Publish(t.Context(), "sluice.submit.q", []byte("job")))(t)
		if answer := must(js.Conn().Request("sluice.pull.q", []byte(`{"wait": "5s"}`), time.Minute))(t); !strings.Contains(string(answer.Data), `"lease"`) {
			t.Errorf("with %d connections, a pull got %s", allowed, answer.Data)
		}
		if strings.Contains(n.Log(), "no third connection") != warns {
			t.Errorf("with %d connections, want a warning: %t", allowed, warns)
		}
	}
}
