//go:build linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/natstest"
)

// patience is how long a recovery is waited for. It is far above any target, so
// that only a cluster which is stuck fails the run.
const patience = 90 * time.Second

// mentionEvery is how often a long wait says what it is for.
const mentionEvery = 20 * time.Second

// A rig is a cluster of three Sluice nodes on three NATS servers, and Redis with a replica and three Sentinels.
// Beside it stand a node on its embedded NATS server, and a receiver of pushes.
type rig struct {
	site     // the cluster
	lone     site
	receiver *receiver

	t     *testing.T
	ctx   context.Context // ends on an interrupt
	dir   string
	began time.Time
	spent time.Duration // processor time, of the processes that have ended
	// host is a loopback address of the run's own, so that nothing else takes a port while its process is down.
	host string
	port int

	processes              []*process
	nats, redis, sentinels []*process
	monitors, disks        []string // of each NATS server
	smallDisks             bool
	proxies                []*proxy // of each node
	released               string   // the path of the released build, if there is one
}

func startRig(t *testing.T) *rig {
	ctx, stop := signal.NotifyContext(t.Context(), os.Interrupt, syscall.SIGTERM)
	t.Cleanup(stop)
	r := &rig{t: t, ctx: ctx, port: 11_000, host: fmt.Sprintf("127.%d.%d.%d", 1+rand.IntN(250), rand.IntN(250), 1+rand.IntN(250))}
	var err error
	r.dir, err = os.MkdirTemp("", "sluice-chaos") //nolint:usetesting // the logs outlive a failed test
	r.must(err)
	t.Cleanup(r.close)
	if *binaries == "" {
		*binaries = r.dir
		build := exec.CommandContext(ctx, "go", "build", "-o", r.dir, "github.com/sluice/sluice/cmd/sluice", "github.com/nats-io/nats-server/v2")
		build.Stderr = os.Stderr
		r.must(build.Run())
	}
	r.buildReleased()
	r.began = time.Now()
	r.addReceiver()
	r.addRedis()
	r.addNATS()
	r.addNodes()
	loneNATS := r.addLoneNode()
	for _, p := range r.processes {
		p.start()
	}
	var urls []string
	for _, p := range r.nats {
		urls = append(urls, p.addr)
	}
	r.conn, r.lone.conn = r.connect(urls...), r.connect(loneNATS)
	return r
}

func (r *rig) connect(urls ...string) *nats.Conn {
	conn, err := nats.Connect(strings.Join(urls, ","), nats.RetryOnFailedConnect(true), nats.MaxReconnects(-1), nats.IgnoreAuthErrorAbort(),
		nats.ReconnectWait(100*time.Millisecond), nats.ReconnectBufSize(-1), nats.PingInterval(time.Second))
	r.must(err)
	r.t.Cleanup(conn.Close)
	return conn
}

func (r *rig) close() {
	kill(r.processes...)
	for _, disk := range r.disks {
		_ = syscall.Unmount(disk, syscall.MNT_DETACH) // it may be a plain directory
	}
	if r.t.Failed() || *keep {
		r.t.Logf("the logs are in %s", r.dir)
		return
	}
	r.must(os.RemoveAll(r.dir))
}

func (r *rig) must(err error) {
	if r.t.Helper(); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) now() time.Duration { return time.Since(r.began) }

func (r *rig) newAddr() string {
	r.port++
	return fmt.Sprint(r.host, ":", r.port)
}

func (r *rig) write(name string, lines ...string) (path string) {
	path = filepath.Join(r.dir, name)
	r.must(os.WriteFile(path, []byte(strings.Join(lines, "\n")+"\n"), 0o600))
	return path
}

func (r *rig) addNATS() {
	routes := []string{r.newAddr(), r.newAddr(), r.newAddr()}
	r.smallDisks = true
	for i, route := range routes {
		name, addr, monitor := fmt.Sprint("nats", i), r.newAddr(), r.newAddr()
		disk := filepath.Join(r.dir, name)
		r.must(os.Mkdir(disk, 0o700))
		r.monitors, r.disks = append(r.monitors, monitor), append(r.disks, disk)
		r.smallDisks = r.smallDisks && syscall.Mount("tmpfs", disk, "tmpfs", 0, "size=512m") == nil
		config := r.write(name+".conf", "server_name: "+name, fmt.Sprintf("listen: %q\nhttp: %q", addr, monitor),
			fmt.Sprintf("jetstream {store_dir: %q, max_file_store: 10GB}", disk), natstest.Account("max_file: "+accountQuota),
			// Advertised addresses would lead a node around its proxy.
			fmt.Sprintf(`cluster {name: chaos, no_advertise: true, listen: %q, routes: ["nats://%s"]}`, route, strings.Join(routes, `", "nats://`)))
		r.nats = append(r.nats, r.process(name, addr, filepath.Join(*binaries, "nats-server"), "-c", config))
	}
}

func (r *rig) addNodes() {
	var sentinels []string
	for _, p := range r.sentinels {
		sentinels = append(sentinels, p.addr)
	}
	for i := range 3 {
		via, urls := &proxy{conns: make(map[net.Conn]bool)}, []string{}
		for _, server := range r.nats {
			l, err := net.Listen("tcp", r.newAddr())
			r.must(err)
			r.t.Cleanup(func() { l.Close() })
			go via.forward(l, server.addr)
			urls = append(urls, l.Addr().String())
		}
		p := r.process(fmt.Sprint("sluice", i), r.newAddr(), filepath.Join(*binaries, "sluice"), "serve")
		p.env = []string{
			"SLUICE_CONFIG=" + r.write(p.name+".yaml", r.configuration(clusterShapes)), "SLUICE_NODE_NAME=" + p.name, "SLUICE_HTTP_ADDR=" + p.addr,
			"SLUICE_NATS_URL=" + strings.Join(urls, ","),
			"SLUICE_REDIS_URL=redis+sentinel://" + strings.Join(sentinels, ",") + "/" + masterName,
		}
		r.nodes, r.proxies = append(r.nodes, p), append(r.proxies, via)
	}
}

// addLoneNode returns the address of its NATS server.
func (r *rig) addLoneNode() (natsAddr string) {
	p := r.process("lone", r.newAddr(), filepath.Join(*binaries, "sluice"), "serve")
	natsAddr = r.newAddr()
	p.env = []string{
		"SLUICE_CONFIG=" + r.write(p.name+".yaml", r.configuration(loneShapes)), "SLUICE_DATA_DIR=" + r.loneData(),
		"SLUICE_HTTP_ADDR=" + p.addr, "SLUICE_NATS_ADDR=" + natsAddr,
		"SLUICE_CACHE_SIZE=4MiB", // so that jobs are read from the store
	}
	r.lone.nodes = []*process{p}
	return natsAddr
}

func (r *rig) loneData() string { return filepath.Join(r.dir, "data") }

// await polls until no condition has an objection.
func (r *rig) await(conditions ...func() error) {
	r.t.Helper()
	for began, mention := time.Now(), mentionEvery; ; r.sleep(50 * time.Millisecond) {
		var err error
		if !slices.ContainsFunc(conditions, func(holds func() error) bool { err = holds(); return err != nil }) {
			return
		}
		switch waited := time.Since(began); {
		case waited > patience:
			r.t.Fatalf("at %.3f s, after waiting %v: %v", r.now().Seconds(), patience, err)
		case waited > mention:
			r.t.Logf("           after %v: %v", mention, err)
			mention += mentionEvery
		}
	}
}

func (r *rig) sleep(d time.Duration) {
	if !pause(r.ctx, d) {
		r.must(errors.New("interrupted"))
	}
	for _, p := range r.processes {
		if p.crashed() {
			log, _ := os.ReadFile(p.logPath())
			r.t.Fatalf("%s has ended by itself: %v\n%s", p.name, p.cmd.ProcessState, log[max(0, len(log)-4000):])
		}
	}
}

// pause reports whether d passed before ctx ended.
func pause(ctx context.Context, d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-ctx.Done():
		return false
	}
}
