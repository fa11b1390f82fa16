//go:build unix

// Command local runs the shape of deploy/compose.yaml as processes on loopback,
// until Ctrl-C. `make cluster` builds what it needs and starts it.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// Ports, counted from the first. A node's gateway follows its API.
const (
	apiPort        = 0
	natsPort       = 4
	routePort      = 7
	monitorPort    = 10
	redisPort      = 13
	prometheusPort = 14
	ports          = 15

	readyWithin = 2 * time.Minute
)

type cluster struct {
	bin, deploy, dir, envFile string
	port                      int

	secrets   []string // NAME=value
	processes []*process
	died      chan *process
}

func main() {
	c := &cluster{died: make(chan *process, ports)}
	flag.StringVar(&c.bin, "bin", "bin", "the `directory` with sluice and nats-server")
	flag.StringVar(&c.deploy, "deploy", "deploy", "the repository's deploy `directory`")
	flag.StringVar(&c.envFile, "secrets", "deploy/.env", "the `file` that secrets.sh wrote")
	flag.StringVar(&c.dir, "dir", "data-cluster", "the `directory` for data and logs")
	flag.IntVar(&c.port, "port", 8080, fmt.Sprint("the first of ", ports, " ports"))
	flag.Parse()
	signal.Ignore(syscall.SIGPIPE) // a closed pipe must not leave the servers behind
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := c.run(ctx)
	for _, p := range slices.Backward(c.processes) { // the nodes stop while NATS is still there
		p.stop()
	}
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func (c *cluster) run(ctx context.Context) error {
	if err := c.prepare(); err != nil {
		return err
	}
	if err := errors.Join(c.startNATS(), c.startRedis(), c.startPrometheus(), c.startSluice()); err != nil {
		return err
	}
	for deadline := time.Now().Add(readyWithin); !c.ready(); {
		select {
		case <-time.After(100 * time.Millisecond):
		case p := <-c.died:
			return fmt.Errorf("%s has exited: see %s", p.name, p.log)
		case <-ctx.Done():
			return nil
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("the nodes are not ready after %v: see the logs in %s", readyWithin, c.dir)
		}
	}
	for _, p := range c.processes {
		fmt.Printf("%-10s  pid %-7d  %s\n", p.name, p.cmd.Process.Pid, p.address)
	}
	fmt.Printf("\nReady, with data and logs in %s. Ctrl-C stops it. In another terminal:\n\n"+
		"  . %s; curl -H \"Authorization: Bearer $ADMIN_TOKEN\" %s/v1/nodes\n\n", c.dir, c.envFile, c.address(apiPort))
	for range c.processes {
		select {
		case p := <-c.died: // the rest go on, since that is how failover is tried
			fmt.Printf("%s has exited: see %s\n", p.name, p.log)
		case <-ctx.Done():
			return nil
		}
	}
	return errors.New("every process has exited")
}

func (c *cluster) address(offset int) string { return fmt.Sprint("127.0.0.1:", c.port+offset) }

func (c *cluster) secret(name string) string {
	for _, line := range c.secrets {
		if value, ok := strings.CutPrefix(line, name+"="); ok {
			return value
		}
	}
	return ""
}

// prepare starts nothing, so that no server is sent to a port that is someone else's.
func (c *cluster) prepare() error {
	for offset := range ports {
		l, err := net.Listen("tcp", c.address(offset))
		if err != nil {
			return fmt.Errorf("%w: choose %d other ports with make cluster PORT=FIRST", err, ports)
		}
		_ = l.Close() // it never had a connection
	}
	text, err := os.ReadFile(c.envFile)
	if err != nil {
		return fmt.Errorf("%w: run deploy/secrets.sh", err)
	}
	for line := range strings.Lines(string(text)) {
		if line = strings.TrimSpace(line); strings.Contains(line, "=") && line[0] != '#' {
			c.secrets = append(c.secrets, line)
		}
	}
	return os.MkdirAll(c.dir, 0o700)
}

func (c *cluster) startNATS() (err error) {
	var routes []string
	for i := range 3 {
		routes = append(routes, fmt.Sprintf(`"nats://route:%s@%s"`, c.secret("ROUTE_PASSWORD"), c.address(routePort+i)))
	}
	for i := range 3 {
		name := fmt.Sprint("nats", i+1)
		err = errors.Join(err, c.start(name, c.address(natsPort+i), []string{
			"NATS_NAME=" + name, "NATS_ROUTES=[" + strings.Join(routes, ",") + "]",
			fmt.Sprintf("NATS_LISTEN=%q", c.address(natsPort+i)), fmt.Sprintf("NATS_CLUSTER_LISTEN=%q", c.address(routePort+i)),
			fmt.Sprintf("NATS_MONITOR=%q", c.address(monitorPort+i)), fmt.Sprintf("NATS_STORE=%q", filepath.Join(c.dir, name)),
		}, filepath.Join(c.bin, "nats-server"), "--config", filepath.Join(c.deploy, "nats", "server.conf")))
	}
	return err
}

func (c *cluster) startRedis() error {
	if _, err := exec.LookPath("redis-server"); err != nil {
		return errors.New("there is no redis-server on the PATH: install it")
	}
	config := filepath.Join(c.dir, "redis.conf") // an argument would show the password to every user
	text := fmt.Appendf(nil, "bind 127.0.0.1\nport %d\ndir %q\nappendonly yes\nrequirepass %q\n", c.port+redisPort, c.dir, c.secret("REDIS_PASSWORD"))
	if err := os.WriteFile(config, text, 0o600); err != nil {
		return err
	}
	return c.start("redis", c.address(redisPort), nil, "redis-server", config)
}

func (c *cluster) startPrometheus() error {
	if _, err := exec.LookPath("prometheus"); err != nil {
		fmt.Println("There is no prometheus on the PATH, so nothing scrapes the nodes.")
		return nil
	}
	rules, err := filepath.Abs(filepath.Join(c.deploy, "alerts.yml"))
	if err != nil {
		return err
	}
	text, err := os.ReadFile(filepath.Join(c.deploy, "prometheus.yml"))
	here := strings.NewReplacer("/run/secrets/", "", "sluice1:8080", c.address(apiPort), "sluice2:8080", c.address(apiPort+2),
		"alerts.yml", strconv.Quote(rules))
	config := filepath.Join(c.dir, "prometheus.yml")
	if err := errors.Join(err, os.WriteFile(config, []byte(here.Replace(string(text))), 0o600),
		os.WriteFile(filepath.Join(c.dir, "metrics_token"), []byte(c.secret("METRICS_TOKEN")), 0o600)); err != nil {
		return err
	}
	return c.start("prometheus", "http://"+c.address(prometheusPort), nil, "prometheus", "--config.file="+config,
		"--storage.tsdb.path="+filepath.Join(c.dir, "prometheus"), "--web.listen-address="+c.address(prometheusPort))
}

func (c *cluster) startSluice() (err error) {
	var servers []string
	for i := range 3 {
		servers = append(servers, "nats://sluice:"+c.secret("SLUICE_PASSWORD")+"@"+c.address(natsPort+i))
	}
	for i := range 2 {
		name, api := fmt.Sprint("sluice", i+1), apiPort+2*i
		err = errors.Join(err, c.start(name, "http://"+c.address(api), []string{
			"SLUICE_NODE_NAME=" + name, "SLUICE_HTTP_ADDR=" + c.address(api), "SLUICE_GATEWAY_ADDR=" + c.address(api+1),
			"SLUICE_NATS_URL=" + strings.Join(servers, ","), "SLUICE_REPLICAS=3",
			"SLUICE_REDIS_URL=redis://:" + c.secret("REDIS_PASSWORD") + "@" + c.address(redisPort),
		}, filepath.Join(c.bin, "sluice"), "serve", "--config", filepath.Join(c.deploy, "cluster.yaml")))
	}
	return err
}

func (c *cluster) ready() bool {
	for _, api := range []int{apiPort, apiPort + 2} {
		response, err := (&http.Client{Timeout: time.Second}).Get("http://" + c.address(api) + "/readyz")
		if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusOK {
			return false
		}
	}
	return true
}
