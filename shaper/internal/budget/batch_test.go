package budget

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/redisstore"
	"github.com/sluice/sluice/internal/redistest"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
	"github.com/sluice/sluice/shaper/internal/limiter"
	"github.com/sluice/sluice/shaper/internal/route"
)

// A clock moves only when told.
type clock struct{ elapsed atomic.Int64 }

func (c *clock) now() time.Time { return time.Unix(2e9, c.elapsed.Load()) }

var namespaces atomic.Int64

// processOn counts in the Redis at url, under a namespace of its own, or without one in memory.
func processOn(t *testing.T, url string, c *clock, limits map[string]limiter.Config) process {
	t.Helper()
	opts := limiter.Options{Now: c.now}
	if url != "" {
		store, err := redisstore.Open(url, redisstore.Options{Namespace: fmt.Sprint("n", namespaces.Add(1)), Now: c.now, Timeout: 30 * time.Second})
		if err != nil {
			t.Fatal(err)
		}
		opts.Shared = store
	}
	l, err := limiter.New(limits, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = l.Close() })
	return process{New(l, nil, slog.New(slog.DiscardHandler)), t}
}

func budgetOf(c algorithms.Config) limiter.Config { return limiter.Config{Config: c, Budget: true} }

var (
	sharedOnly = []queue.Budget{{Limit: "all"}}
	ownOnly    = []queue.Budget{{Limit: "each", PerKey: true}}
	both       = slices.Concat(sharedOnly, ownOnly)
)

func twoBudgets(all, each int64) map[string]limiter.Config {
	return map[string]limiter.Config{
		"all": budgetOf(everyAlgorithm(all, day)["token_bucket"]), "each": budgetOf(everyAlgorithm(each, day)["sliding_log"]),
	}
}

// chargesOf reads jobs such as "a3 b1": a key of one letter, and a cost.
func chargesOf(budgets []queue.Budget, jobs string) (charges []durable.Charge) {
	for job := range strings.FieldsSeq(jobs) {
		cost, _ := strconv.ParseInt(job[1:], 10, 64)
		charges = append(charges, durable.Charge{Queue: "q", Budgets: budgets, Key: job[:1], Cost: cost})
	}
	return charges
}

func manyCharges(budgets []queue.Budget, keys int) []durable.Charge {
	charges := make([]durable.Charge, keys)
	for i := range charges {
		charges[i] = durable.Charge{Queue: "q", Budgets: budgets, Key: strconv.Itoa(i), Cost: 1}
	}
	return charges
}

func describe(verdicts []durable.Verdict) string {
	words := make([]string, len(verdicts))
	for i, v := range verdicts {
		switch {
		case v.Skipped:
			words[i] = "skipped"
		case errors.Is(v.Err, queue.ErrCostExceedsLimit):
			words[i] = "never"
		case v.Err != nil:
			words[i] = "error"
		case v.Allowed:
			words[i] = "granted"
		case v.PerKey:
			words[i] = "own"
		default:
			words[i] = "shared"
		}
	}
	return strings.Join(words, " ")
}

func TestBatchesOnEveryKindOfStore(t *testing.T) {
	t.Parallel()
	for name, url := range map[string]func(*testing.T) string{
		"memory":  func(*testing.T) string { return "" },
		"redis":   func(t *testing.T) string { return redistest.Start(t).URL() },
		"cluster": func(t *testing.T) string { return redistest.StartCluster(t).URL() },
		"shards":  func(t *testing.T) string { return redistest.StartOneNodeCluster(t).URL() },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			url := url(t)
			t.Run("no job is passed by cheaper ones", func(t *testing.T) { testSkipping(t, url) })
			t.Run("a batch answers as single spends do", func(t *testing.T) { testAgainstSingleSpends(t, url, name == "cluster" || name == "shards") })
			t.Run("a pool closes within a batch", func(t *testing.T) { testPool(t, url) })
			t.Run("a long batch keeps its order", func(t *testing.T) { testLongBatch(t, url) })
		})
	}
}

func testSkipping(t *testing.T, url string) {
	p := processOn(t, url, new(clock), twoBudgets(10, 5))
	got := describe(p.SpendBatch(t.Context(), chargesOf(both, "a3 a3 b9 a1 b4 c4 d1 b1 e9")))
	if want := "granted own never skipped granted shared skipped skipped skipped"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
	left := fmt.Sprint(p.remaining("all", ""), p.remaining("each", "a"), p.remaining("each", "b"), p.remaining("each", "c"), p.remaining("each", "d"))
	if left != "3 2 1 5 5" {
		t.Errorf("there remain %s", left)
	}
}

// The model spends one job at a time, in memory. Live traffic, refunds and time come in between.
func testAgainstSingleSpends(t *testing.T, url string, sharded bool) {
	kinds := []string{"token_bucket", "interval", "leaky_bucket", "fixed_window", "sliding_log", "sliding_counter"}
	seen := map[string]int{}
	for n, kind := range kinds {
		limits := map[string]limiter.Config{
			"all":  budgetOf(everyAlgorithm(30, 30*time.Millisecond)[kind]),
			"each": budgetOf(everyAlgorithm(6, 30*time.Millisecond)[kinds[(n+2)%len(kinds)]]),
		}
		c, random := new(clock), rand.New(rand.NewPCG(uint64(n), 1))
		p, model := processOn(t, url, c, limits), processOn(t, "", c, limits)
		for round := range 60 {
			c.elapsed.Add(random.Int64N(15) * int64(time.Millisecond))
			for range random.IntN(4) {
				live := limiter.Check{Limit: "each", Key: "a", Cost: 3}
				if round%2 == 0 {
					live = limiter.Check{Limit: "all", Cost: 8}
				}
				got, err := p.limits.Check(t.Context(), []limiter.Check{live})
				if want, _ := model.limits.Check(t.Context(), []limiter.Check{live}); got != want || err != nil {
					t.Fatalf("%s, round %d: live traffic got %v, %v", kind, round, got, err)
				}
			}
			var jobs string
			for range 1 + random.IntN(16) {
				jobs += fmt.Sprintf("%c%d ", 'a'+random.IntN(5), 1+random.IntN(1+random.IntN(7)))
			}
			charges := chargesOf([][]queue.Budget{sharedOnly, ownOnly, both}[round%3], jobs)
			first := charges[:1]
			peeked, err := p.Peek(t.Context(), first)
			if err != nil {
				t.Fatal(err)
			}
			got, want := p.SpendBatch(t.Context(), charges), model.spendEach(t.Context(), charges)
			same := describe(got) == describe(want)
			// A turn in a leaky bucket is asked for sooner, by the round trip.
			leaky := limits["all"].Algorithm == algorithms.LeakyBucket || limits["each"].Algorithm == algorithms.LeakyBucket
			for i := range got {
				same = same && (got[i].Wait == want[i].Wait || leaky && !got[i].Allowed && got[i].Wait > 0 && got[i].Wait < want[i].Wait)
				seen[describe(got[i:i+1])]++
			}
			if !same && (!leaky || round%3 != 2 || !sharded) {
				t.Fatalf("%s, round %d, %s:\ngot  %s %v\nwant %s %v", kind, round, jobs, describe(got), got, describe(want), want)
			}
			if !same {
				break // across shards, a turn that is too far off denies a job even if a shared budget does too
			}
			var wait time.Duration
			if want[0].PerKey {
				wait = want[0].Wait
			}
			if round%3 == 1 && peeked[0] != wait && (!leaky || peeked[0] > wait) || round%3 == 0 && peeked[0] != 0 {
				t.Fatalf("%s, round %d: a peek said %v, and a spend %+v", kind, round, peeked[0], want[0])
			}
			for i := len(got) - 1; i >= len(got)-random.IntN(4) && i >= 0; i-- {
				if got[i].Allowed {
					got[i].Refund()
					want[i].Refund()
				}
			}
			p.limits.RefundQueue("q").Flush() // before the clock moves
		}
	}
	for _, verdict := range []string{"granted", "own", "shared", "skipped", "never"} {
		if seen[verdict] < 10 {
			t.Errorf("too few kinds of verdict were compared: %v", seen)
		}
	}
}

func testPool(t *testing.T, url string) {
	limits := twoBudgets(10, 1)
	each := limits["each"]
	each.Pool, each.ElasticUpTo, each.Budget = "all", 1000, false
	limits["each"] = each
	got := describe(processOn(t, url, new(clock), limits).SpendBatch(t.Context(), chargesOf(both, "a1 a1 a1 a1 a1 a1 a1 b1")))
	if want := "granted granted granted granted granted own skipped granted"; got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

// Sixteen budgets for 256 jobs are more than one script holds.
func testLongBatch(t *testing.T, url string) {
	limits, budgets := twoBudgets(100, 1), slices.Clone(both)
	for i := range 14 {
		limits[strconv.Itoa(i)] = limits["each"]
		budgets = append(budgets, queue.Budget{Limit: strconv.Itoa(i), PerKey: true})
	}
	charges := manyCharges(budgets, 256)
	charges[1].Key, charges[90].Key = "0", "0"
	got := describe(processOn(t, url, new(clock), limits).SpendBatch(t.Context(), charges))
	want := "granted own" + strings.Repeat(" granted", 88) + " skipped" + strings.Repeat(" granted", 11) + " shared" + strings.Repeat(" skipped", 153)
	if got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

func TestBatchesAndTheirRefundsTakeFewRoundTrips(t *testing.T) {
	t.Parallel()
	t.Run("one server", func(t *testing.T) { testRoundTrips(t, redistest.Start(t), 1) })
	t.Run("shards", func(t *testing.T) { testRoundTrips(t, redistest.StartOneNodeCluster(t), 2) })
}

func testRoundTrips(t *testing.T, server *redistest.Server, perBatch int) {
	t.Parallel()
	// On a busy machine a long pipeline is answered before it is all sent, and counts more than once.
	const slack = 3
	relay := redistest.StartRelay(t, server, 20*time.Millisecond)
	p := processOn(t, relay.URL(), new(clock), twoBudgets(256, 1))
	if _, err := p.Peek(t.Context(), manyCharges(both, 2)); err != nil { // connects, loads the script and finds any shards
		t.Fatal(err)
	}
	wantTrips := func(what string, most int, do func()) {
		t.Helper()
		before := relay.Trips()
		do()
		if trips := relay.Trips() - before; trips > most+slack {
			t.Errorf("%s took %d round trips, want %d", what, trips, most)
		}
	}
	var verdicts []durable.Verdict
	spendAll := func() {
		verdicts = p.SpendBatch(t.Context(), manyCharges(both, 256))
		if got := describe(verdicts); strings.Count(got, "granted") != 256 {
			t.Fatal(got)
		}
	}
	refundAll := func() {
		for _, v := range slices.Backward(verdicts) {
			v.Refund()
		}
	}
	wantTrips("a batch", perBatch, spendAll)
	wantTrips("its refunds and the next batch", 1+perBatch, func() { refundAll(); spendAll() })
	wantTrips("a peek", 1, func() {
		waits, err := p.Peek(t.Context(), manyCharges(both, 1024))
		if err != nil || waits[255] != day || waits[256] != 0 {
			t.Fatalf("got %v, %v", waits, err)
		}
	})

	refundAll()
	if err := p.limits.Close(); err != nil {
		t.Fatal(err)
	}
	for _, key := range server.Client().Keys(t.Context(), "*:l:each*").Val() {
		if server.Client().LLen(t.Context(), key).Val() > 1 {
			t.Fatalf("closing dropped the refund of %s", key)
		}
	}
}

func TestAPeekLeavesNoTrace(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	for kind, limit := range everyAlgorithm(2, time.Minute) {
		c := new(clock)
		p := processOn(t, server.URL(), c, map[string]limiter.Config{"each": budgetOf(limit)})
		for _, jobs := range []string{"a1", "a1 b2"} { // the first mark of a's log is a period old at the peek
			p.SpendBatch(t.Context(), chargesOf(ownOnly, jobs))
			c.elapsed.Add(int64(35 * time.Second))
		}
		p.SpendBatch(t.Context(), chargesOf(ownOnly, "c2"))
		writes := func() string {
			return server.Client().InfoMap(t.Context(), "persistence").Item("Persistence", "rdb_changes_since_last_save")
		}
		before, status := writes(), p.limits.Statuses()
		waits, err := p.Peek(t.Context(), chargesOf(ownOnly, "a2 c1 d2 d3"))
		if err != nil || waits[1] == 0 || waits[2] != 0 || waits[3] != 0 || kind == "sliding_log" && waits[0] != 25*time.Second {
			t.Errorf("%s: got %v, %v", kind, waits, err)
		}
		if after := writes(); before == "" || after != before || !reflect.DeepEqual(status, p.limits.Statuses()) {
			t.Errorf("%s: Redis went from %s writes to %s, and the limit is now %+v", kind, before, after, p.limits.Statuses())
		}
	}
}

func TestWithoutAVerdictTheRestOfABatchIsSkipped(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	p := processOn(t, server.URL(), new(clock), twoBudgets(10, 5))
	p.SpendBatch(t.Context(), chargesOf(ownOnly, "b1"))
	server.Client().LSet(t.Context(), server.Client().Keys(t.Context(), "*:l:each{:b}").Val()[0], 0, "of a later version")
	if got := describe(p.SpendBatch(t.Context(), chargesOf(both, "a1 b1 c1"))); got != "granted error skipped" || p.remaining("all", "") != 9 {
		t.Errorf("with an unreadable counter: %s", got)
	}
	server.Stop()
	if got := describe(p.SpendBatch(t.Context(), chargesOf(both, "a9 a1 b1"))); got != "never error skipped" {
		t.Errorf("with Redis down: %s", got)
	}
	if _, err := p.Peek(t.Context(), chargesOf(both, "a1")); !errors.Is(err, queue.ErrUnavailable) {
		t.Errorf("a peek with Redis down: %v", err)
	}
}

func TestWatchNamesWhatChanged(t *testing.T) {
	limits := twoBudgets(10, 5)
	elastic, masked, mask := limits["each"], limits["each"], route.MaskOf(route.Limit{Key: []route.Part{{Source: route.FromCookie, Name: "id"}}})
	elastic.Pool, elastic.ElasticUpTo, masked.Mask = "pool", 200, mask
	limits["elastic"], limits["masked"], limits["pool"] = elastic, masked, limiter.Config{Config: limits["all"].Config}
	p := processOn(t, "", new(clock), limits)
	var heard []string
	stop := p.Watch(func(limit string, key *string) {
		if key != nil {
			limit += "=" + *key
		}
		heard = append(heard, limit)
	})
	want := func(err error, changes ...string) {
		t.Helper()
		if err != nil || !slices.Equal(heard, changes) {
			t.Errorf("heard %q, want %q: %v", heard, changes, err)
		}
		heard = nil
	}
	want(p.limits.Reset(t.Context(), "each", "a"), "each=a")
	want(p.limits.Reset(t.Context(), "all", ""), "all=")
	want(p.limits.Reset(t.Context(), "pool", ""), "elastic")
	want(p.limits.Reset(t.Context(), "pool", "a"))
	want(p.limits.Reset(t.Context(), "masked", "a"), "masked=a", "masked="+mask.Apply("a"))
	want(p.limits.Reset(t.Context(), "masked", mask.Apply("a")), "masked")
	want(p.limits.Configure(limits))
	limits["all"], limits["pool"] = twoBudgets(11, 5)["all"], limiter.Config{Config: limits["each"].Config}
	want(p.limits.Configure(limits), "all", "elastic")
	stop()
	want(p.limits.Reset(t.Context(), "each", "a"))
}

// BenchmarkBatches has Redis 2 ms away. An operation is one batch, or a look at 10,000 keys.
func BenchmarkBatches(b *testing.B) {
	store, err := redisstore.Open(redistest.StartRelay(b, redistest.Start(b), 2*time.Millisecond).URL(), redisstore.Options{})
	if err != nil {
		b.Fatal(err)
	}
	l, err := limiter.New(twoBudgets(1e9, 1), limiter.Options{Shared: store})
	if err != nil {
		b.Fatal(err)
	}
	defer l.Close()
	budgets := New(l, nil, slog.New(slog.DiscardHandler))
	for _, size := range []int{1, 16, 256} {
		b.Run(fmt.Sprint("spend/", size), func(b *testing.B) {
			charges := manyCharges(sharedOnly, size)
			for b.Loop() {
				if v := budgets.SpendBatch(b.Context(), charges)[size-1]; !v.Allowed {
					b.Fatalf("got %+v", v)
				}
			}
		})
	}
	b.Run("peek/10000", func(b *testing.B) {
		charges := manyCharges(ownOnly, 10_000)
		for some := range slices.Chunk(charges, 256) {
			budgets.SpendBatch(b.Context(), some)
		}
		for b.Loop() {
			for some := range slices.Chunk(charges, 1024) {
				waits, err := budgets.Peek(b.Context(), some)
				if err != nil || slices.Contains(waits, 0) {
					b.Fatal("a key is not over its budget: ", err)
				}
			}
		}
	})
}
