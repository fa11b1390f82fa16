//go:build unix

package limits

import (
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/sluice/sluice/internal/redistest"
	"github.com/sluice/sluice/internal/sluicetest"
)

const (
	// As in the other benchmarks, a bucket is never empty, and never idle. A check
	// that Redis did not answer is denied, which fails the benchmark.
	routeConfig = "limits: {api: {rate: 10000/day, on_store_error: deny}}"

	// wrkScript makes its requests beforehand. Each names its key in the body for
	// Sluice and in a header for nginx, so that every server gets the same bytes.
	wrkScript = `
local requests = {}
function init()
  for i = 1, 10000 do
    local key = string.format("user%07d", i)
    local body = '{"checks":[{"limit":"api","key":"' .. key .. '"}]}'
    requests[i] = wrk.format("POST", "/v1/check", {["Content-Type"] = "application/json", ["X-Key"] = key}, body)
  end
end
function request() return requests[math.random(#requests)] end`

	// A return would answer before limit_req had run. So try_files, which runs after it, passes the request on.
	nginxConfig = `
daemon off; pid nginx.pid; worker_processes auto; events {}
http {
  access_log off; keepalive_requests 1000000000; open_file_cache max=16; open_file_cache_errors on;
  client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
  limit_req_zone $http_x_key zone=api:16m rate=7r/m;
  limit_req_zone $http_x_key zone=once:1m rate=1r/m;
  server {
    listen %s reuseport; root /nonexistent;
    location = /v1/check { limit_req zone=api burst=10000 nodelay; try_files /none @allowed; }
    location = /once { limit_req zone=once; limit_req_log_level info; try_files /none @allowed; }
    location @allowed { return 200; }
  }
}`
)

// TestMain is also the main of the plain net/http servers.
func TestMain(m *testing.M) {
	if kind := os.Getenv("PLAIN_HANDLER"); kind != "" {
		log.Fatal(servePlain(kind, os.Getenv("PLAIN_COPIES")))
	}
	sluicetest.Main(m)
}

// servePlain serves a handler that does nothing, or a canned one: that reads the
// body, and repeats one answer of the node at the URL. It has no timeouts.
func servePlain(kind, url string) error {
	handler := func(http.ResponseWriter, *http.Request) {}
	if kind == "canned" {
		header, body, err := oneAnswer(url)
		if err != nil {
			return err
		}
		handler = func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.Copy(io.Discard, r.Body)
			maps.Copy(w.Header(), header)
			_, _ = w.Write(body)
		}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println(listener.Addr())
	return http.Serve(listener, http.HandlerFunc(handler))
}

func oneAnswer(url string) (http.Header, []byte, error) {
	response, err := http.Post(url+"/v1/check", "application/json", strings.NewReader(`{"checks":[{"limit":"api"}]}`))
	if err != nil {
		return nil, nil, err
	}
	defer response.Body.Close()
	response.Header.Del("Date") // net/http writes these two itself, and faster
	response.Header.Del("Content-Length")
	body, err := io.ReadAll(response.Body)
	return response.Header, body, err
}

// startPlain gives the server the GOGC that `sluice serve` gives itself.
func startPlain(b *testing.B, kind string, node *sluicetest.Node) (url string) {
	self, err := os.Executable()
	if err != nil {
		b.Fatal(err)
	}
	cmd := exec.Command(self)
	cmd.Env = append(os.Environ(), "PLAIN_HANDLER="+kind, "PLAIN_COPIES="+node.URL, "GOGC=800")
	out, err := cmd.StdoutPipe()
	if err != nil {
		b.Fatal(err)
	}
	start(b, cmd)
	if _, err := fmt.Fscanln(out, &url); err != nil {
		b.Fatal(err)
	}
	return "http://" + url
}

func startNginx(b *testing.B, node *sluicetest.Node) (url string) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		b.Fatal(err)
	}
	address := free.Addr().String()
	free.Close()
	config := writeFile(b, "nginx.conf", fmt.Sprintf(nginxConfig, address))
	start(b, exec.Command(program(b, "nginx"), "-e", "stderr", "-p", filepath.Dir(config), "-c", config))
	node.Await("nginx to listen", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	// A location of this form does apply its limit.
	for _, status := range []int{http.StatusOK, http.StatusServiceUnavailable} {
		sluicetest.Request(b, "POST http://"+address+"/once", "{}", "X-Key: k").Want(status)
	}
	return "http://" + address
}

func start(b *testing.B, cmd *exec.Cmd) {
	cmd.Stderr = os.Stderr
	if err := cmd.Start(); err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait()
	})
}

func program(b *testing.B, name string) string {
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	b.Skip(name, "is not installed")
	return ""
}

func writeFile(b *testing.B, name, text string) (path string) {
	path = filepath.Join(b.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		b.Fatal(err)
	}
	return path
}

var (
	wrkSpeed = regexp.MustCompile(`Requests/sec:\s+([\d.]+)`)
	wrkFault = regexp.MustCompile(`Non-2xx|Socket errors`)
)

// load returns the requests that a server answers in a second, all of which must be allowed.
func load(b *testing.B, script, url string) float64 {
	out, err := exec.Command(program(b, "wrk"), "--threads=1", "--connections=64", "--duration=1s", "--script="+script, url).CombinedOutput()
	found := wrkSpeed.FindSubmatch(out)
	if err != nil || found == nil || wrkFault.Match(out) {
		b.Fatalf("wrk: %v\n%s", err, out)
	}
	speed, err := strconv.ParseFloat(string(found[1]), 64)
	if err != nil {
		b.Fatal(err)
	}
	return speed
}

// BenchmarkRoute reports each server's speed at POST /v1/check, and its share of
// the speed of a handler that does nothing.
func BenchmarkRoute(b *testing.B) {
	script := writeFile(b, "check.lua", wrkScript)
	inRedis := sluicetest.Start(b, routeConfig, "SLUICE_REDIS_URL="+redistest.Start(b).URL())
	node := sluicetest.Start(b, routeConfig)
	servers := []struct{ name, url string }{
		{"nothing", startPlain(b, "nothing", node)},
		{"memory", node.URL},
		{"canned", startPlain(b, "canned", node)},
		{"redis", inRedis.URL},
		{"nginx", startNginx(b, node)},
	}
	speeds, shares := make([][]float64, len(servers)), make([][]float64, len(servers))
	for turn := range turns {
		for i, server := range servers {
			speeds[i] = append(speeds[i], load(b, script, server.url))
			shares[i] = append(shares[i], speeds[i][turn]/speeds[0][turn])
		}
	}
	for i, server := range servers {
		if b.ReportMetric(median(speeds[i]), server.name+"-req/s"); i > 0 {
			reportSpread(b, shares[i], server.name+"-ratio")
		}
	}
	b.ReportMetric(0, "ns/op")
}
