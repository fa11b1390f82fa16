package middleware_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/redistest"
	"github.com/sluice/sluice/shaper/middleware"
)

var twoADay = algorithms.Config{Rate: algorithms.Rate{N: 2, Period: 24 * time.Hour}}

func user(r *http.Request) string {
	name, _, _ := r.BasicAuth()
	return name
}

func ExampleNew() {
	limit := algorithms.Config{Rate: algorithms.Rate{N: 2, Period: time.Hour}}
	m, err := middleware.New("api", limit, func(r *http.Request) string { return r.Header.Get("X-User") }, middleware.Options{})
	if err != nil {
		panic(err)
	}
	defer m.Close()
	handler := m.Wrap(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))

	for range 3 {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		fmt.Println(w.Code, w.Header().Get("X-RateLimit-Remaining"))
	}
	// Output:
	// 200 1
	// 200 0
	// 429 0
}

// statuses sends requests given as "user/path", and lists the statuses. The handler's is 204.
func statuses(m *middleware.Middleware, requests string) string {
	var got []string
	handler := m.Wrap(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) }))
	for request := range strings.FieldsSeq(requests) {
		name, path, _ := strings.Cut(request, "/")
		w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/"+path, nil)
		r.SetBasicAuth(name, "")
		handler.ServeHTTP(w, r)
		got = append(got, fmt.Sprint(w.Code))
	}
	return strings.Join(got, " ")
}

func file(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "sluice.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestTheRoutesOfAFileApplyWithAKeyFunction(t *testing.T) {
	path := file(t, `
limits: {api: {rate: 1/day}, paced: {rate: 1/s}}
routes:
  - {match: {path: /orders/}, limits: [{limit: api, key: [ip]}]}
  - {match: {path: /paced}, limits: [{limit: paced}], on_limit: hold}
  - {match: {path: /closed}, deny_ips: [192.0.2.1]}`)
	synctest.Test(t, func(t *testing.T) {
		m, err := middleware.Load(path, middleware.Options{Keys: map[string]middleware.KeyFunc{"api": user}})
		if err != nil {
			t.Fatal(err)
		}
		defer m.Close()
		start := time.Now()
		got := statuses(m, "ann/orders/1 ann//orders/2 ann/orders/../x bob/orders/1 ann/other ann/closed ann/paced ann/paced ann/paced")
		if want := "204 429 429 204 204 403 204 204 204"; got != want || time.Since(start) != 2*time.Second {
			t.Errorf("got %s after %v, want %s after 2s", got, time.Since(start), want)
		}
	})
}

func TestProgramsShareCountersThroughRedis(t *testing.T) {
	opts := middleware.Options{RedisURL: redistest.Start(t).URL()}
	for _, want := range []string{"204 204", "204 204", "429 429"} {
		m, err := middleware.New("api", twoADay, user, opts)
		if err != nil {
			t.Fatal(err)
		}
		if got := statuses(m, "ann/ bob/"); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
		_ = m.Close()
	}
}

func TestWhatCannotWorkIsRefused(t *testing.T) {
	const limits = "limits: {api: {rate: 1/s}}\nqueues: {q: {rate: 1/s}}\n"
	errOf := func(_ *middleware.Middleware, err error) error { return err }
	for want, err := range map[string]error{
		"needs a rate": errOf(middleware.New("api", algorithms.Config{}, nil, middleware.Options{})),
		"usable name":  errOf(middleware.New("a b", twoADay, nil, middleware.Options{})),
		"no route has": errOf(middleware.New("api", twoADay, nil, middleware.Options{Keys: map[string]middleware.KeyFunc{"apo": user}})),
		"no routes":    errOf(middleware.Load(file(t, limits), middleware.Options{})),
		"only the gateway": errOf(middleware.Load(file(t, limits+
			"routes: [{match: {path: /}, upstream: 'http://127.0.0.1:9000', limits: [{limit: api}], on_limit: defer, queue: q}]"), middleware.Options{})),
	} {
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNoNATSServerIsLinked(t *testing.T) {
	packages, err := exec.Command("go", "list", "-deps", ".").Output()
	if err != nil || !strings.Contains(string(packages), "/guard\n") || strings.Contains(string(packages), "nats-server") {
		t.Errorf("%v: %s", err, packages)
	}
}

func TestACredentialIsADigestInRedis(t *testing.T) {
	server := redistest.Start(t)
	path := file(t, `{limits: {api: {rate: 1/day}}, routes: [{match: {path: /}, limits: [{limit: api, key: ["header:Authorization"]}]}]}`)
	m, err := middleware.Load(path, middleware.Options{RedisURL: server.URL() + "?timeout=20s"})
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	got := statuses(m, "ann/ ann/ bob/")
	keys := fmt.Sprint(server.Client().Keys(t.Context(), "sluice:b:api*").Val())
	if got != "204 429 204" || strings.Count(keys, "{:sha256:") != 2 || strings.Contains(keys, "Basic") {
		t.Errorf("got %s, and Redis holds %s", got, keys)
	}
}

func TestMaxCountersBoundsTheKeys(t *testing.T) {
	m, err := middleware.New("api", twoADay, user, middleware.Options{MaxCounters: 2})
	if err != nil {
		t.Fatal(err)
	}
	defer m.Close()
	if got := statuses(m, "ann/ bob/ cy/ ann/"); got != "204 204 429 204" {
		t.Errorf("got %s", got)
	}
}
