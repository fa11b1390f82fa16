package check

import (
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/compose-spec/compose-go/v2/dotenv"
	"github.com/nats-io/nats-server/v2/server"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/redistest"
	"github.com/sluice/sluice/internal/sluicetest"
)

func TestMain(m *testing.M) { sluicetest.Main(m) }

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

// checkout copies deploy/ and makes its secrets, as a user would.
func checkout(t *testing.T) (dir string, secrets map[string]string) {
	t.Helper()
	dir = filepath.Join(t.TempDir(), "deploy")
	if err := os.CopyFS(dir, os.DirFS("..")); err != nil {
		t.Fatal(err)
	}
	_ = os.Remove(filepath.Join(dir, ".env")) // the developer's own, if any
	must(exec.Command(filepath.Join(dir, "secrets.sh")).Output())(t)
	return dir, must(dotenv.Read(filepath.Join(dir, ".env")))(t)
}

// A container is what a deployment gives one process.
type container struct {
	host  string // by which the others reach it
	args  []string
	env   map[string]string
	files map[string]string // by path
}

// natsOptions reads the configuration as the server in the container would.
func natsOptions(t *testing.T, c container) *server.Options {
	t.Helper()
	root := t.TempDir()
	for path, text := range c.files {
		if err := os.MkdirAll(filepath.Dir(root+path), 0o700); err != nil || os.WriteFile(root+path, []byte(text), 0o600) != nil {
			t.Fatalf("%s cannot be written", path)
		}
	}
	for name, value := range c.env {
		t.Setenv(name, value)
	}
	defer func() {
		for name := range c.env {
			_ = os.Unsetenv(name) // so that the next container must bring its own
		}
	}()
	return must(server.ProcessConfigFile(root + c.args[slices.Index(c.args, "--config")+1]))(t)
}

// checkCluster checks that the containers name each other, and then runs each
// node on loopback against servers that have the deployment's passwords.
func checkCluster(t *testing.T, servers []container, redis container, nodes []container) {
	t.Helper()
	var clientAddrs, routeAddrs []string
	options := make(map[string]*server.Options)
	for _, c := range servers {
		o := natsOptions(t, c)
		options[o.ServerName] = o
		clientAddrs, routeAddrs = append(clientAddrs, fmt.Sprint(c.host, ":", o.Port)), append(routeAddrs, fmt.Sprint(c.host, ":", o.Cluster.Port))
	}
	if len(options) != 3 || len(nodes) != 2 {
		t.Fatalf("there are %d differently named NATS servers and %d nodes", len(options), len(nodes))
	}
	var users []*server.User
	for name, o := range options {
		var routes []string
		for _, route := range o.Routes {
			if route.User.String() == o.Cluster.Username+":"+o.Cluster.Password {
				routes = append(routes, route.Host)
			}
		}
		if users = o.Users; !slices.Equal(routes, routeAddrs) || !o.JetStream || !o.SyncAlways || o.StoreDir != "/data" {
			t.Errorf("%s has good routes to %v, and its store in %q", name, routes, o.StoreDir)
		}
	}

	external := natstest.Start(t, func(o *server.Options) { o.Users = users })
	store := redistest.Start(t, redistest.Password(redis.args[slices.Index(redis.args, "--requirepass")+1]))
	for _, c := range nodes {
		c.env = overImage(t, c.env)
		var hosts []string
		var u *url.URL
		for text := range strings.SplitSeq(c.env["SLUICE_NATS_URL"], ",") {
			u = must(url.Parse(text))(t)
			hosts = append(hosts, u.Host)
		}
		r := must(url.Parse(c.env["SLUICE_REDIS_URL"]))(t)
		if !slices.Equal(hosts, clientAddrs) || r.Host != redis.host+":6379" || c.env["SLUICE_REPLICAS"] != "3" {
			t.Errorf("%s is sent to %v and %s", c.host, hosts, r.Host)
		}
		u.Host, r.Host = strings.TrimPrefix(external.URL(), "nats://"), must(url.Parse(store.URL()))(t).Host
		c.env["SLUICE_NATS_URL"], c.env["SLUICE_REDIS_URL"], c.env["SLUICE_REPLICAS"] = u.String(), r.String(), "1"
		n := serve(t, c)
		n.Do("GET /metrics", "").Want(http.StatusUnauthorized)
		n.Do("GET /metrics", "", "Authorization: Bearer "+c.env["METRICS_TOKEN"]).Want(http.StatusOK)
		n.Do("POST /v1/queues/orders/jobs", "", "Authorization: Bearer "+c.env["CHECKOUT_TOKEN"]).Want(http.StatusAccepted)
		n.Do("POST /v1/check", `{"checks": [{"limit": "api"}]}`, "Authorization: Bearer "+c.env["CHECKOUT_TOKEN"]).Want(http.StatusOK)
		n.Stop()
	}
	if keys := must(store.Client().DBSize(t.Context()).Result())(t); keys == 0 {
		t.Error("no check reached Redis")
	}
}

// serve runs the binary with the container's settings and configuration, but with its own directory and on loopback.
func serve(t *testing.T, c container) *sluicetest.Node {
	t.Helper()
	config, ok := c.files[c.env["SLUICE_CONFIG"]]
	if !ok {
		t.Fatalf("there is no %s among %v", c.env["SLUICE_CONFIG"], slices.Collect(maps.Keys(c.files)))
	}
	help := string(must(sluicetest.Command(t, nil, "serve", "--help").Output())(t))
	var env []string
	for name, value := range c.env {
		if strings.HasPrefix(name, "SLUICE_") && !strings.Contains(help, "["+name+"]") {
			t.Errorf("%s is not a setting", name)
		}
		if strings.HasSuffix(name, "_ADDR") {
			if _, _, err := net.SplitHostPort(value); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		} else if name != "SLUICE_CONFIG" && name != "SLUICE_DATA_DIR" {
			env = append(env, name+"="+value)
		}
	}
	return sluicetest.Start(t, config, env...)
}
