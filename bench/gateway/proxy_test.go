package gateway

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/sluicetest"
)

const (
	clients   = 64
	bodyBytes = 256
	rounds    = 9
	round     = 700 * time.Millisecond
)

// TestMain is also the bare proxy's main. It moves to the repository's root, so
// that the binary is built with the dependencies that ship.
func TestMain(m *testing.M) {
	if upstream := os.Getenv("BARE_UPSTREAM"); upstream != "" {
		log.Fatal(serveBare(upstream, os.Getenv("BARE_KIND") == "pooled"))
	}
	if err := os.Chdir("../.."); err != nil {
		log.Fatal(err)
	}
	sluicetest.Main(m)
}

// serveBare keeps its connections to the upstream, which the default transport would not.
func serveBare(upstream string, pooled bool) error {
	target, err := url.Parse(upstream)
	if err != nil {
		return err
	}
	proxy := httputil.NewSingleHostReverseProxy(target)
	if proxy.Transport = (&http.Transport{MaxIdleConnsPerHost: 1024, DisableCompression: true}); pooled {
		proxy.BufferPool = &pool{sync.Pool{New: func() any { return new([32 << 10]byte) }}}
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println(listener.Addr())
	return http.Serve(listener, proxy)
}

type pool struct{ spare sync.Pool }

func (p *pool) Get() []byte     { return p.spare.Get().(*[32 << 10]byte)[:] }
func (p *pool) Put(used []byte) { p.spare.Put((*[32 << 10]byte)(used)) }

func startBare(b *testing.B, upstream, kind string) (address string) {
	self, err := os.Executable()
	if err != nil {
		b.Fatal(err)
	}
	cmd := exec.CommandContext(b.Context(), self)
	cmd.Env = append(os.Environ(), "BARE_UPSTREAM="+upstream, "BARE_KIND="+kind)
	out, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = cmd.Wait() })
	if _, err := fmt.Fscanln(out, &address); err != nil {
		b.Fatal(err)
	}
	return address
}

// load returns the requests answered a second. The clients are as light as can
// be, so that most of the time is the proxy's.
func load(b *testing.B, address string) float64 {
	var answered atomic.Int64
	var group errgroup.Group
	start := time.Now()
	for client := range clients {
		group.Go(func() error {
			conn, err := net.Dial("tcp", address)
			if err != nil {
				return err
			}
			defer conn.Close()
			request, in := fmt.Appendf(nil, "GET /orders/17 HTTP/1.1\r\nHost: shop\r\nX-User: user-%d\r\n\r\n", client), bufio.NewReader(conn)
			for ; err == nil && time.Since(start) < round; answered.Add(1) {
				if _, err = conn.Write(request); err == nil {
					err = skipResponse(in)
				}
			}
			return err
		})
	}
	if err := group.Wait(); err != nil {
		b.Fatal(err)
	}
	return float64(answered.Load()) / time.Since(start).Seconds()
}

func skipResponse(in *bufio.Reader) error {
	line, err := in.ReadSlice('\n')
	if err == nil && !bytes.HasPrefix(line, []byte("HTTP/1.1 200")) {
		return fmt.Errorf("the answer is %q", line)
	}
	for err == nil && len(line) > len("\r\n") {
		line, err = in.ReadSlice('\n')
	}
	if err == nil {
		_, err = in.Discard(bodyBytes)
	}
	return err
}

func median(figures []float64) float64 { return slices.Sorted(slices.Values(figures))[len(figures)/2] }

func BenchmarkGateway(b *testing.B) {
	body := strings.Repeat("x", bodyBytes)
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header()["Content-Type"] = []string{"text/plain"}
		_, _ = io.WriteString(w, body)
	}))
	defer upstream.Close()
	node := sluicetest.Start(b, `
limits: {api: {rate: 100000/s}}
routes: [{match: {method: GET, path: "/orders/{id}"}, upstream: `+upstream.URL+`, limits: [{limit: api, key: ["header:X-User"]}]}]`)
	names := []string{"gateway", "bare", "pooled"}
	addresses := []string{strings.TrimPrefix(node.GatewayURL, "http://"), startBare(b, upstream.URL, "bare"), startBare(b, upstream.URL, "pooled")}

	// The proxies take turns, so that a change in the machine's speed falls on all.
	rates, shares := make([][]float64, len(names)), make([][]float64, len(names))
	for r := range rounds {
		for i, address := range addresses {
			rates[i] = append(rates[i], load(b, address))
			shares[i] = append(shares[i], 100*rates[0][r]/rates[i][r])
		}
	}
	b.ReportMetric(0, "ns/op") // hides it
	for i, name := range names {
		if b.ReportMetric(median(rates[i]), name+"-req/s"); i > 0 {
			b.ReportMetric(median(shares[i]), "%-of-"+name)
		}
	}
}
