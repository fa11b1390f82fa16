//go:build unix

package main

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const onSignal = "SLUICE_RELOAD=signal"

// after runs change, and waits for the log to say once more that the configuration is as verdict says.
func after(n *sluicetest.Node, verdict string, change func()) {
	said := func() int { return strings.Count(n.Log(), `msg="the configuration is `+verdict) }
	before := said()
	change()
	n.Await("the configuration to be "+verdict, func() bool { return said() > before })
}

func hangUp(n *sluicetest.Node, verdict, config string) {
	after(n, verdict, func() {
		n.Configure(config)
		n.Signal(syscall.SIGHUP)
	})
	n.AwaitReadiness(http.StatusOK) // an added queue has its stream to read
}

func TestAnAddedQueueIsReadyOnceItCanBeFound(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, "queues: {q: {rate: 1/s}}", onSignal)
	n.Configure("queues: {q: {rate: 1/s}, added: {rate: 1/s}}")
	began := time.Now()
	n.Signal(syscall.SIGHUP)
	for status := 0; status != http.StatusAccepted; {
		r := n.Do("POST /v1/queues/added/jobs", "x")
		// A reload waits two seconds at most, which a loaded machine may use up.
		status = r.Status
		if took := time.Since(began); status == http.StatusServiceUnavailable && took < 2*time.Second || took > sluicetest.Patience {
			t.Fatalf("after %v: %s", took, r.Body)
		}
	}
}

func TestNoReloadRefillsABucket(t *testing.T) {
	t.Parallel()
	const a, q = "  a: {rate: 3/day}\n", "queues: {q: {rate: 1/day}}\n"
	const first = q + "limits:\n" + a + "  b: {rate: 5/day}\n"
	n := sluicetest.Start(t, first, onSignal)
	submitNumbered(n, 3)
	pull(t, n, 1)
	for range 3 {
		n.Do("POST /v1/check", oneCheck("a", "k")).Want(http.StatusOK)
	}
	for i, step := range []struct {
		verdict, config string
		b               int64 // what a new key has left after one check
	}{
		{"unchanged", first, 4},
		{"unchanged", "limits:\n  b: {rate: '5/day'} # reordered\n" + a + q, 4},
		{"reloaded", q + "limits:\n" + a + "  b: {rate: 9/day}\n", 8},
		{"refused", q + "limits:\n" + a + "  b: {rate: 50/day\n", 8},
		{"refused", "queues: {q: {rate: 99/s, brust: 1}}\nlimits:\n" + a + "  b: {rate: 50/day}\n", 8},
		{"refused", "", 8},
		{"reloaded", "queues: {q: {rate: 1/day, capacity: 1}}\nlimits:\n" + a + "  b: {rate: 2/day}\n", 1},
	} {
		hangUp(n, step.verdict, step.config)
		n.Do("POST /v1/check", oneCheck("a", "k")).Want(http.StatusTooManyRequests)
		if got := resultOf(n, "b", strconv.Itoa(i)).Remaining; got != step.b {
			t.Errorf("step %d: b has %d left, want %d", i, got, step.b)
		}
		if jobs := sluicetest.Decode[wire.PullResponse](n.Do("POST /v1/queues/q/pull", `{"wait": "20ms"}`).Want(http.StatusOK)).Jobs; len(jobs) > 0 {
			t.Errorf("step %d: a job left ahead of its pace", i)
		}
		if got := n.Metric("sluice_config_refused"); (got == 1) != (step.verdict == "refused") {
			t.Errorf("step %d: sluice_config_refused is %v", i, got)
		}
	}
	n.AwaitLog(`sluice.yaml:1: queues.q.brust: unknown field: did you mean burst`)
	for series, want := range map[string]float64{
		`sluice_config_reloads_total{result="applied"}`: 2, `sluice_config_reloads_total{result="unchanged"}`: 2,
		`sluice_config_reloads_total{result="refused"}`: 3, `sluice_limit_checks_total{limit="a",result="allowed"}`: 3,
		`sluice_jobs_accepted_total{queue="q"}`: 3,
	} {
		if got := n.Metric(series); got != want {
			t.Errorf("%s is %v, want %v", series, got, want)
		}
	}
	hangUp(n, "reloaded", fast)
	pull(t, n, 2)
	n.Do("POST /v1/check", oneCheck("a", "k")).WantProblem(http.StatusNotFound, "unknown_limit", "a")
}

func TestAChangedFileIsReloaded(t *testing.T) {
	t.Parallel()
	n := sluicetest.New(t, "")
	at := func(name string) string { return filepath.Join(filepath.Dir(n.Config), name) }
	do := func(errs ...error) {
		if i := slices.IndexFunc(errs, func(err error) bool { return err != nil }); i >= 0 {
			t.Fatal(errs[i])
		}
	}
	sized := func(capacity int) []byte { return fmt.Appendf(nil, "queues: {q: {rate: 1/s, capacity: %d}}", capacity) }
	mount := func(capacity int) { // as the kubelet does
		dir := fmt.Sprint("..", capacity)
		do(os.Mkdir(at(dir), 0o700), os.WriteFile(at(dir+"/sluice.yaml"), sized(capacity), 0o600),
			os.Symlink(dir, at("..data_tmp")), os.Rename(at("..data_tmp"), at("..data")))
	}
	mount(1)
	do(os.Remove(n.Config), os.Symlink("..data/sluice.yaml", n.Config))
	n.Start()
	for i, step := range []struct {
		verdict  string
		change   func()
		capacity int
	}{
		{"reloaded", func() { mount(2) }, 2},
		{"reloaded", func() { n.Configure(string(sized(3))) }, 3},
		{"refused", func() { do(os.WriteFile(n.Config, sized(4)[:20], 0o600)) }, 3},
		{"reloaded", func() { do(os.WriteFile(n.Config, sized(4), 0o600)) }, 4},
	} {
		if after(n, step.verdict, step.change); status(n).Capacity != step.capacity {
			t.Errorf("step %d: the capacity is %d, want %d", i, status(n).Capacity, step.capacity)
		}
	}
}

func TestARemovedQueueKeepsItsJobsAndADoorCanBeAdded(t *testing.T) {
	t.Parallel()
	n := sluicetest.Start(t, fast, onSignal)
	job := submit(n, "kept")
	hangUp(n, "reloaded", "queues: {other: {rate: 1/s}}")
	n.Do("POST /v1/queues/q/jobs", "").WantProblem(http.StatusNotFound, "unknown_queue", "q")
	n.Do("POST /v1/queues/other/jobs", "").Want(http.StatusAccepted)
	if metrics := n.Do("GET /metrics", "").Body; strings.Contains(metrics, `queue="q"`) {
		t.Errorf("the removed queue is still in the metrics:\n%s", metrics)
	}
	hangUp(n, "reloaded", "limits: {door: {rate: 1/day}, out: {rate: 1/day}}\nqueues: {q: {rate: 1000/s, limits: [door], budgets: [{limit: out}]}}")
	submit(n, "second")
	n.Do("POST /v1/queues/q/jobs", "").WantProblem(http.StatusTooManyRequests, "rate_limited", "door")
	if got := pull(t, n, 1)[0]; got.ID != job.ID {
		t.Errorf("got %+v, want the job from before", got)
	}
	n.Do("POST /v1/check", oneCheck("out", "")).Want(http.StatusTooManyRequests)
	hangUp(n, "reloaded", fast)
	submit(n, "third")
	pull(t, n, 2)
}

func TestReloadsUnderLoadRefuseNothingAndKeepTheOrder(t *testing.T) {
	t.Parallel()
	config := func(i int) string {
		return fmt.Sprintf("limits: {l%d: {rate: 1000000/s}}\nqueues: {q: {rate: 100000/s, burst: 1000, lease: %dm}}", i, i+1)
	}
	n := sluicetest.Start(t, config(0), onSignal)
	js := must(jetstream.New(n.Connect()))(t)
	var acks []jetstream.PubAckFuture
	for i := range 10 {
		var publishing sync.WaitGroup
		publishing.Go(func() {
			for range 100 {
				ack, err := js.PublishAsync("sluice.submit.q", []byte(strconv.Itoa(len(acks))))
				if acks = append(acks, ack); err != nil {
					t.Error(err)
				}
			}
		})
		hangUp(n, "reloaded", config(i+1))
		publishing.Wait()
	}
	for _, ack := range acks {
		select {
		case <-ack.Ok():
		case err := <-ack.Err():
			t.Fatal(err)
		}
	}
	for i, job := range pull(t, n, len(acks)) {
		if string(job.Body) != strconv.Itoa(i) {
			t.Fatalf("job %d has the body %s", i, job.Body)
		}
	}
}

func TestTheFirstRouteOpensTheGateway(t *testing.T) {
	t.Parallel()
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _, _ = io.Copy(w, r.Body) }))
	t.Cleanup(upstream.Close)
	taken := must(net.Listen("tcp", "127.0.0.1:0"))(t)
	t.Cleanup(func() { _ = taken.Close() })
	n := sluicetest.Start(t, fast, onSignal, "SLUICE_GATEWAY_ADDR="+taken.Addr().String())
	deferring := strings.ReplaceAll(deferAll, "UPSTREAM", upstream.URL)

	hangUp(n, "refused", deferring)
	n.AwaitLog("SLUICE_GATEWAY_ADDR: .*in use")
	submit(n, "still open to producers")
	settle(t, n, pull(t, n, 1)[0].Lease, `"outcome": "done"`)

	_ = taken.Close()
	hangUp(n, "reloaded", deferring)
	n.GatewayURL = n.AwaitLog(`msg="the gateway is open" url=(\S+)`)[1]
	if got := awaitAnswer(t, n, deferVia(t, n, "POST /", "echo").StatusURL).Want(http.StatusOK); got.Body != "echo" {
		t.Errorf("the replay's answer is %q", got.Body)
	}
	n.Do("POST /v1/queues/q/jobs", "").WantProblem(http.StatusBadRequest, "invalid_request", "defers")

	hangUp(n, "reloaded", fast)
	via(t, n.GatewayURL, "POST /", "").WantProblem(http.StatusNotFound, "unknown_route", "no route")
	submit(n, "for a consumer")
	pull(t, n, 1)
	n.Stop()
}

func TestAReloadReplacesTokens(t *testing.T) {
	t.Parallel()
	with := func(name string) string {
		return fmt.Sprintf("%s\ntokens: [{name: %s, secret: hush-%[2]s, can: [submit]}]", fast, name)
	}
	n := sluicetest.Start(t, fast, onSignal)
	for _, step := range [][2]string{{"", "one"}, {"one", "two"}} {
		old, fresh := step[0], step[1]
		nc := n.Connect(quiet, nats.Token("hush-"+old), nats.NoReconnect())
		hangUp(n, "reloaded", with(fresh))
		n.Await("the old client to be sent away", nc.IsClosed)
		n.Do("POST /v1/queues/q/jobs", "", bearer(old)).Want(http.StatusUnauthorized)
		submit(n, "", bearer(fresh))
		if ack := ask[wire.PublishAck](t, connectAs(n, fresh), "sluice.submit.q", ""); ack.Error != nil {
			t.Errorf("%s is refused over NATS: %+v", fresh, ack.Error)
		}
	}
	wantNoSecretLogged(t, n)
}

func TestAReloadReplacesDeliveriesAndSources(t *testing.T) {
	t.Parallel()
	pushed, answer := make(chan string, 8), make(chan struct{})
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		pushed <- r.URL.Path + " " + string(body)
		select {
		case <-answer:
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(receiver.Close)
	pushing := func(path, more string) string {
		return fmt.Sprintf("queues: {q: {deliver: {http: {url: %q}}, %s}}", receiver.URL+path, more)
	}
	n := sluicetest.Start(t, fast, onSignal)
	want := func(push string) {
		t.Helper()
		if n.Await(push, func() bool { return len(pushed) > 0 }); <-pushed != push {
			t.Fatalf("the next push is not %q", push)
		}
	}
	js := must(jetstream.New(n.Connect()))(t)
	must(js.CreateStream(t.Context(), jetstream.StreamConfig{Name: "IN", Subjects: []string{"in.*"}}))(t)
	submit(n, "waiting")
	hangUp(n, "reloaded", pushing("/a", "rate: 100/s"))
	want("/a waiting")
	n.Do("POST /v1/queues/q/pull", "{}").WantProblem(http.StatusBadRequest, "invalid_request", "deliver")

	// The push under way would be cut short and made again, were its runner replaced.
	hangUp(n, "reloaded", pushing("/a", "rate: 200/s, "+fromIn))
	close(answer)
	must(js.Publish(t.Context(), "in.k", []byte("sourced")))(t)
	want("/a sourced")
	hangUp(n, "reloaded", pushing("/b", "rate: 200/s"))
	must(js.Publish(t.Context(), "in.k", []byte("0")))(t)
	submit(n, "moved")
	want("/b moved")

	hangUp(n, "reloaded", "queues: {q: {rate: 100/s, "+fromIn+", "+toOut+"}}")
	takeNumbered(t, awaitWorkers(t, n, js), 1)
}

func TestNodesCompareTheReloadedConfiguration(t *testing.T) {
	t.Parallel()
	c := sluicetest.StartCluster(t, natstest.Start(t).URL(), 2, fast, onSignal)
	const more = "queues: {q: {rate: 7/s}, added: {rate: 1/s}}"
	for i, differing := range []float64{1, 0} {
		hangUp(c[i], "reloaded", more)
		c[0].Await("the nodes to compare", func() bool { return c[0].Metric("sluice_cluster_differing_configs") == differing })
	}
	c.Settle()
	for _, n := range c {
		n.Do("POST /v1/queues/added/jobs", "").Want(http.StatusAccepted)
	}
	submit(c[1], "")
	awaitCounts(c[0], queue.Counts{Queued: 1})
	// Only the owner reports a queue, so a sum over the nodes is right.
	for series, want := range map[string]float64{
		`sluice_queue_rate{queue="q"}`: 7, `sluice_queue_jobs{queue="added",state="queued"}`: 2, `sluice_queue_owned{queue="added"}`: 1,
	} {
		c[0].Await(series, func() bool { return c[0].Metric(series)+c[1].Metric(series) == want })
	}
}
