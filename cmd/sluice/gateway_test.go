package main

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/sluice/sluice/internal/sluicetest"
)

// startGateway starts a node whose configuration names the handler as UPSTREAM.
func startGateway(t *testing.T, config string, upstream http.HandlerFunc, env ...string) (*sluicetest.Node, *httptest.Server) {
	t.Helper()
	server := httptest.NewServer(upstream)
	t.Cleanup(server.Close)
	return sluicetest.Start(t, strings.ReplaceAll(config, "UPSTREAM", server.URL), env...), server
}

// via is [sluicetest.Request] for "METHOD /path" at a base URL.
func via(t *testing.T, base, request, body string, headers ...string) sluicetest.Response {
	t.Helper()
	return sluicetest.Request(t, strings.Replace(request, " ", " "+base, 1), body, headers...)
}

func TestTheGatewayServesTLS(t *testing.T) {
	t.Parallel()
	lender := httptest.NewUnstartedServer(nil) // of its certificate, and of a client that trusts it
	lender.EnableHTTP2 = true
	lender.StartTLS()
	defer lender.Close()
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	cert := "SLUICE_GATEWAY_TLS_CERT=" + writeFile(t, "cert.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw})))
	n, _ := startGateway(t, "routes: [{match: {path: /}, upstream: UPSTREAM}]", func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Header.Get("X-Forwarded-Proto"))
	}, cert, "SLUICE_GATEWAY_TLS_KEY="+writeFile(t, "key.pem", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))))

	response, err := lender.Client().Get(n.GatewayURL)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if body, _ := io.ReadAll(response.Body); string(body) != "https" || response.ProtoMajor != 2 || response.TLS.Version < tls.VersionTLS12 {
		t.Errorf("got %q over %s", body, response.Proto)
	}

	half := sluicetest.New(t, fast, cert)
	if half.Launch(); half.AwaitExit() != 1 || !strings.Contains(half.Log(), "SLUICE_GATEWAY_TLS_KEY: set both") {
		t.Errorf("with a certificate and no key: %s", half.Log())
	}
}

func TestShutdownAnswersHeldRequests(t *testing.T) {
	t.Parallel()
	n, _ := startGateway(t, `
limits: {api: {rate: 1/h}}
routes: [{match: {path: /}, upstream: UPSTREAM, limits: [{limit: api}], on_limit: hold, max_hold: 2h}]`, func(http.ResponseWriter, *http.Request) {})
	via(t, n.GatewayURL, "GET /", "").Want(http.StatusOK)
	answered := make(chan int, 1)
	go func() {
		defer close(answered)
		if response, err := http.Get(n.GatewayURL); err == nil && response.Body.Close() == nil {
			answered <- response.StatusCode
		}
	}()
	n.Await("the request to be held", func() bool { return n.Metric(`sluice_gateway_held{route="/"}`) == 1 })
	if passed := n.Metric(`sluice_gateway_requests_total{outcome="passed",route="/"}`); passed != 1 {
		t.Errorf("%v requests are counted as passed", passed)
	}
	if n.Stop(); <-answered != http.StatusServiceUnavailable {
		t.Error("the held request got no 503")
	}
}

// startNginx runs deploy/nginx.conf with only its addresses changed, and returns its URL.
func startNginx(t *testing.T, n *sluicetest.Node, service string) string {
	t.Helper()
	nginx := sluicetest.Need(t, "nginx")
	shipped, err := os.ReadFile("../../deploy/nginx.conf")
	if err != nil {
		t.Fatal(err)
	}
	free := httptest.NewUnstartedServer(nil).Listener
	address, dir := free.Addr().String(), t.TempDir()
	config := "daemon off; master_process off; pid nginx.pid; events {}\nhttp {\naccess_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += kind + "_temp_path " + kind + ";\n"
	}
	config += strings.NewReplacer("listen 8000", "listen "+address, "127.0.0.1:9000", service,
		"127.0.0.1:8081", strings.TrimPrefix(n.GatewayURL, "http://")).Replace(string(shipped)) + "}\n"
	cmd := exec.Command(nginx, "-e", "stderr", "-p", dir, "-c", writeFile(t, "nginx.conf", config))
	cmd.Stderr = t.Output()
	_ = free.Close()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Signal(syscall.SIGTERM)
		_ = cmd.Wait()
	})
	n.Await("nginx to listen", func() bool {
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return "http://" + address
}

func TestForwardAuthBehindNginx(t *testing.T) {
	t.Parallel()
	n, service := startGateway(t, `
limits: {api: {rate: 2/day}, paced: {rate: 20/s, burst: 1}}
trusted_proxies: [127.0.0.1]
routes:
  - {match: {method: POST, path: "/orders/{id}"}, limits: [{limit: api, key: ["header:X-User"]}]}
  - {match: {path: /paced}, limits: [{limit: paced}], on_limit: hold}
  - {match: {path: /closed}, deny_ips: [127.0.0.0/8]}`, func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if r.URL.Path == "/own" {
			w.WriteHeader(http.StatusForbidden)
		}
		fmt.Fprintf(w, "served %s", body)
	})
	nginx := startNginx(t, n, service.Listener.Addr().String())

	first := via(t, nginx, "POST /orders/1", "order", "X-User: ann").Want(http.StatusOK)
	if first.Body != "served order" || first.Header.Get("X-RateLimit-Remaining") != "1" || first.Header.Get("Retry-After") != "" {
		t.Errorf("got %q with %v", first.Body, first.Header)
	}
	via(t, nginx, "POST /orders/2", "order", "X-User: ann").Want(http.StatusOK)
	for _, path := range []string{"/orders/3.html", "//x/../%6frders/3/", "/orders%2F3"} {
		via(t, nginx, "POST "+path, "order", "X-User: ann", "X-Forwarded-Uri: /free", "X-Forwarded-Method: GET").
			WantProblem(http.StatusTooManyRequests, "rate_limited", "")
	}
	via(t, nginx, "POST /orders/1", "order", "X-User: bob").Want(http.StatusOK)
	via(t, nginx, "GET /orders/1", "", "X-User: ann").Want(http.StatusOK)
	for range 3 {
		via(t, nginx, "GET /paced", "").Want(http.StatusOK)
	}
	via(t, nginx, "GET /closed", "").WantProblem(http.StatusForbidden, "forbidden", "")
	via(t, nginx, "GET /x/..%2Forders/1", "").WantProblem(http.StatusBadRequest, "invalid_request", "")
	if own := via(t, nginx, "GET /own", "").Want(http.StatusForbidden); own.Body != "served " {
		t.Errorf("the service's own 403 became %q", own.Body)
	}
}
