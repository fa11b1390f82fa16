package limiter

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"reflect"
	"slices"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func per(n int64, period time.Duration) algorithms.Config {
	return algorithms.Config{Rate: algorithms.Rate{N: n, Period: period}}
}

func perMinute(n int64) Config { return Config{Config: per(n, time.Minute)} }

// A rig is a limiter on a clock that moves only when told.
type rig struct {
	*Limiter
	t     *testing.T
	clock time.Time
}

func newRig(t *testing.T, configs map[string]Config, opts Options) *rig {
	t.Helper()
	r := &rig{t: t, clock: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	opts.Now = func() time.Time { return r.clock }
	var err error
	if r.Limiter, err = New(configs, opts); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.Close() })
	return r
}

// ask checks the limits together, at a cost of 1.
func (r *rig) ask(key string, limits ...string) (allowed bool, checks []Check) {
	r.t.Helper()
	for _, name := range limits {
		checks = append(checks, Check{Limit: name, Key: key, Cost: 1})
	}
	allowed, err := r.Check(r.t.Context(), checks)
	if err != nil {
		r.t.Fatal(err)
	}
	return allowed, checks
}

func (r *rig) wantPasses(want, of int, key string, limits ...string) {
	r.t.Helper()
	got := 0
	for range of {
		if allowed, _ := r.ask(key, limits...); allowed {
			got++
		}
	}
	if got != want {
		r.t.Errorf("%v under %q: %d of %d passed, want %d", limits, key, got, of, want)
	}
}

func (r *rig) wantCounts(name string, want wire.LimitCounts) {
	r.t.Helper()
	if status, err := r.Status(name); err != nil || status.Counts != want {
		r.t.Errorf("%s: counted %+v, want %+v: %v", name, status.Counts, want, err)
	}
}

func TestRefillGoesOnDespiteTheAsking(t *testing.T) {
	r := newRig(t, map[string]Config{"l": {Config: per(10, 30*time.Second)}}, Options{})
	for range 91 {
		r.ask("", "l")
		r.clock = r.clock.Add(time.Second)
	}
	r.wantCounts("l", wire.LimitCounts{Allowed: 10 + 30, Denied: 51})
}

func TestRetryAfterIsLongEnoughAndNoLonger(t *testing.T) {
	for _, algorithm := range []algorithms.Algorithm{
		algorithms.TokenBucket, algorithms.LeakyBucket, algorithms.FixedWindow, algorithms.SlidingLog, algorithms.SlidingCounter,
	} {
		c := perMinute(7)
		c.Algorithm = algorithm
		r := newRig(t, map[string]Config{"l": c, "brief": {Config: per(7, 3*time.Second)}}, Options{})
		r.clock = r.clock.Add(1234 * time.Millisecond)
		r.wantPasses(7, 7, "", "brief", "l")
		_, checks := r.ask("", "brief", "l")
		header := http.Header{}
		SetHeaders(header, checks)
		wait, _ := strconv.Atoi(header.Get("Retry-After"))
		r.clock = r.clock.Add(time.Duration(wait-1) * time.Second)
		r.wantPasses(0, 1, "", "brief", "l")
		r.clock = r.clock.Add(time.Second)
		r.wantPasses(1, 1, "", "brief", "l")
	}
}

func TestADenialSpendsNoOtherLimit(t *testing.T) {
	for _, both := range [][]string{{"group", "route"}, {"route", "group"}} {
		r := newRig(t, map[string]Config{"group": perMinute(10), "route": perMinute(3)}, Options{})
		r.wantPasses(3, 5, "k", both...)
		r.wantPasses(7, 10, "k", "group")
		r.wantCounts("group", wire.LimitCounts{Allowed: 10, Denied: 3})
	}
}

func TestNoTwoCountersAreOne(t *testing.T) {
	r := newRig(t, map[string]Config{"a": perMinute(1), "ab": perMinute(1)}, Options{})
	for _, key := range []string{"", "a", "b", "ab", "bc", "c", ":c", "b:c", "\x00", `["a","b"]`, "A"} {
		r.wantPasses(1, 2, key, "a")
		r.wantPasses(1, 2, key, "ab")
	}
}

func TestOverridesUnitsShadowsAndPools(t *testing.T) {
	api, requests, shadow, soft, elastic := perMinute(2), perMinute(2), perMinute(1), perMinute(10), perMinute(2)
	api.Overrides = map[string]Override{"acme": {Config: per(5, time.Minute)}, "monitor": {Unlimited: true}, "banned": {Config: per(0, time.Minute)}}
	requests.PerRequest, shadow.Shadow, soft.Soft = true, true, 20
	elastic.Pool, elastic.ElasticUpTo = "pool", 300
	r := newRig(t, map[string]Config{"api": api, "requests": requests, "shadow": shadow, "soft": soft, "elastic": elastic, "pool": perMinute(4)}, Options{})

	for key, want := range map[string]int{"": 2, "acme": 5, "Acme": 2, "monitor": 9, "banned": 0} {
		r.wantPasses(want, 9, key, "api")
	}
	for _, tt := range []struct{ cost, left int64 }{{0, 2}, {500, 1}} {
		checks := []Check{{Limit: "requests", Cost: tt.cost}}
		if _, err := r.Check(t.Context(), checks); err != nil || checks[0].Result.Remaining != tt.left {
			t.Errorf("a cost of %d: %+v, %v", tt.cost, checks[0].Result, err)
		}
	}
	r.wantPasses(3, 3, "", "shadow")
	r.wantCounts("shadow", wire.LimitCounts{Allowed: 1, WouldDeny: 2})
	if _, checks := r.ask("", "shadow"); !checks[0].Result.Allowed || !checks[0].Result.WouldDeny || RetryAfter(checks) != 0 {
		t.Errorf("a shadow says %+v", checks[0].Result)
	}
	r.wantPasses(12, 13, "", "soft")
	r.wantCounts("soft", wire.LimitCounts{Allowed: 12, Over: 2, Denied: 1})
	r.wantPasses(6, 9, "early", "elastic")
	r.wantPasses(2, 2, "", "pool")
	r.wantPasses(2, 9, "late", "elastic")
}

func TestRefundAndReset(t *testing.T) {
	r := newRig(t, map[string]Config{"l": perMinute(3)}, Options{})
	_, checks := r.ask("k", "l")
	r.ask("k", "l")
	r.Refund(t.Context(), checks)
	r.Refund(t.Context(), checks)
	r.wantPasses(2, 5, "k", "l")
	if err := r.Reset(t.Context(), "l", "k"); err != nil {
		t.Fatal(err)
	}
	r.wantPasses(3, 5, "k", "l")
}

func TestANewConfigurationRefillsNothing(t *testing.T) {
	r := newRig(t, map[string]Config{"kept": perMinute(3), "raised": perMinute(3), "gone": perMinute(3)}, Options{})
	r.wantPasses(3, 4, "", "kept", "raised")
	orphan := perMinute(1)
	orphan.Pool, orphan.ElasticUpTo = "nope", 200
	for _, broken := range []Config{{}, orphan} {
		if r.Configure(map[string]Config{"kept": perMinute(9), "z": broken}) == nil {
			t.Errorf("%+v was taken", broken)
		}
	}
	r.wantPasses(0, 1, "", "kept")
	if err := r.Configure(map[string]Config{"kept": perMinute(3), "raised": perMinute(5)}); err != nil {
		t.Fatal(err)
	}
	r.wantPasses(0, 1, "", "kept")
	r.wantPasses(2, 9, "", "raised")
	r.wantCounts("kept", wire.LimitCounts{Allowed: 3, Denied: 3})
	if _, err := r.Check(t.Context(), []Check{{Limit: "gone"}}); !errors.Is(err, queue.ErrUnknownLimit) {
		t.Errorf("a limit that was removed: %v", err)
	}
}

func TestHeaders(t *testing.T) {
	shadow, burst := perMinute(1), Config{Config: per(5, 250*time.Millisecond)}
	shadow.Shadow, burst.Burst = true, 50
	r := newRig(t, map[string]Config{"api": perMinute(1), "fast": burst, "shadow": shadow}, Options{})
	want := http.Header{
		"Ratelimit-Policy": {`"fast";q=20;w=1, "api";q=1;w=60`}, "Ratelimit": {`"fast";r=49;t=1, "api";r=0;t=60`},
		"X-Ratelimit-Limit": {"1"}, "X-Ratelimit-Remaining": {"0"}, "X-Ratelimit-Reset": {"60"},
	}
	wantHeader := func(limits ...string) {
		t.Helper()
		got := http.Header{}
		_, checks := r.ask("", limits...)
		if SetHeaders(got, checks); !reflect.DeepEqual(got, want) {
			t.Errorf("got  %v\nwant %v", got, want)
		}
	}
	wantHeader("fast", "shadow", "api")
	r.clock = r.clock.Add(500 * time.Millisecond)
	want["Ratelimit"], want["Retry-After"], want["X-Ratelimit-Retry-After"] = []string{`"fast";r=50;t=0, "api";r=0;t=60`}, []string{"60"}, []string{"60"}
	wantHeader("fast", "shadow", "api")
	want = http.Header{}
	wantHeader("shadow")
}

func TestHeadersListALimitOnceByItsTightestKey(t *testing.T) {
	api := perMinute(10)
	api.Overrides = map[string]Override{"small": {Config: per(2, time.Minute)}}
	r := newRig(t, map[string]Config{"api": api, "other": perMinute(5)}, Options{})
	checks := []Check{
		{Limit: "api", Key: "a", Cost: 1}, {Limit: "other", Cost: 1}, {Limit: "api", Key: "small", Cost: 1}, {Limit: "api", Key: "b", Cost: 1},
	}
	if _, err := r.Check(t.Context(), checks); err != nil {
		t.Fatal(err)
	}
	got := http.Header{}
	SetHeaders(got, checks)
	if got.Get("RateLimit-Policy") != `"api";q=2;w=60, "other";q=5;w=60` || got.Get("RateLimit") != `"api";r=1;t=30, "other";r=4;t=12` {
		t.Errorf("got %v", got)
	}
}

func TestAFloodOfKeysHidesNoHeavyOneAndAddsNoSeries(t *testing.T) {
	r := newRig(t, map[string]Config{"l": perMinute(0)}, Options{})
	const flood = 20_000
	for i := range flood {
		if r.ask(fmt.Sprint(i), "l"); i%20 == 0 {
			r.ask("heavy", "l")
		}
	}
	top := func() []wire.LimitedKey { return r.Statuses()[0].MostLimited }
	if worst := top()[0]; worst.Key != "heavy" || worst.Denied > 1000 || worst.Denied < 1000-(flood+1000)/(sketchKeys+1) {
		t.Errorf("the most limited is %+v", worst)
	}
	if held := len((*r.limits.Load())["l"].tally.limited.recent); held > sketchKeys {
		t.Errorf("the sketch holds %d keys", held)
	}
	series := make(chan prometheus.Metric, flood)
	if r.Collect(series); len(series) != 6 {
		t.Errorf("there are %d series", len(series))
	}
	for _, want := range []bool{true, false} {
		r.clock = r.clock.Add(sketchSpan)
		if got := slices.ContainsFunc(top(), func(k wire.LimitedKey) bool { return k.Key == "heavy" }); got != want {
			t.Errorf("at %v it is listed: %v", r.clock, got)
		}
	}
}

func TestIdleKeysLeaveMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, err := New(map[string]Config{"l": perMinute(1)}, Options{})
		if err != nil {
			t.Fatal(err)
		}
		defer l.Close()
		_, err = l.Check(t.Context(), []Check{{Limit: "l", Cost: 1}})
		held := l.memory.Len()
		if time.Sleep(62 * time.Second); err != nil || held != 1 || l.memory.Len() != 0 {
			t.Errorf("%d held, %d left, %v", held, l.memory.Len(), err)
		}
	})
}

func BenchmarkCheck(b *testing.B) {
	l, err := New(map[string]Config{"l": {Config: per(1e9, time.Second)}}, Options{})
	if err != nil {
		b.Fatal(err)
	}
	defer l.Close()
	checks := []Check{{Limit: "l", Key: "user-1", Cost: 1}}
	b.ReportAllocs()
	for b.Loop() {
		if allowed, err := l.Check(context.Background(), checks); !allowed {
			b.Fatal(err)
		}
	}
}
