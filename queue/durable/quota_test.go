package durable

// These tests run in real time, on real servers with quotas.

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/nats-io/nkeys"

	"github.com/sluice/sluice/internal/natstest"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

func checked[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return v
	}
}

// openOn opens a queue of the given name on storage, and waits for nothing.
func openOn(t *testing.T, nc *nats.Conn, storage *Storage, name string, cfg queue.Config) *driver {
	t.Helper()
	q := checked(Open(nc, name, cfg, Options{Storage: storage, Logger: slog.New(slog.NewTextHandler(t.Output(), nil))}))(t)
	t.Cleanup(q.Close)
	return &driver{t: t, q: q}
}

// fillToQuota submits jobs of the given size until one is refused for the named quota, and returns their ids.
func (d *driver) fillToQuota(size, batch int, quota string) (ids []string) {
	subs := slices.Repeat([]queue.Submission{body(strings.Repeat("x", size))}, batch)
	for refused := false; !refused; {
		for _, a := range d.q.Submit(d.t.Context(), subs...) {
			if a.Err == nil {
				ids = append(ids, a.Job.ID)
				continue
			}
			if !refused && (!errors.Is(a.Err, queue.ErrStorageFull) || !strings.Contains(a.Err.Error(), quota)) {
				d.t.Errorf("after %d jobs got the error %v, want storage_full naming %s", len(ids), a.Err, quota)
			}
			refused = true
		}
	}
	return ids
}

// drainAll settles each of the jobs as done, with the given result. No request may fail.
func (d *driver) drainAll(ids []string, batch int, result []byte) {
	left := make(map[string]bool)
	for _, id := range ids {
		left[id] = true
	}
	for len(left) > 0 {
		jobs, err := d.q.Pull(d.t.Context(), Pull{Max: batch, Wait: 20 * time.Second})
		var settlements []queue.Settlement
		for _, j := range jobs {
			delete(left, j.ID)
			settlements = append(settlements, queue.Settlement{Lease: j.Lease, Outcome: queue.OutcomeDone, Result: result})
		}
		refusals, settleErr := d.q.Settle(d.t.Context(), settlements...)
		if err := errors.Join(append(refusals, err, settleErr)...); err != nil || len(jobs) == 0 {
			d.t.Errorf("with %d of %d jobs left, pulled %d: %v", len(left), len(ids), len(jobs), err)
			return
		}
	}
}

func (d *driver) awaitAcceptance(size int) {
	d.t.Helper()
	eventually(d.t, func() error { return d.offer(body(strings.Repeat("x", size))).Err })
}

func setLimit(t *testing.T, nc *nats.Conn, stream string, change func(*jetstream.StreamConfig)) {
	t.Helper()
	js := checked(jetstream.New(nc))(t)
	config := checked(js.Stream(t.Context(), stream))(t).CachedInfo().Config
	change(&config)
	checked(js.UpdateStream(t.Context(), config))(t)
}

// tiered starts a cluster whose account has the given storage in the tier R3, and no other tier.
func tiered(t *testing.T, storage int64) *nats.Conn {
	operator, resolver := checked(nkeys.CreateOperator())(t), new(server.MemAccResolver)
	newAccount := func(tiers jwt.JetStreamTieredLimits) (nkeys.KeyPair, string) {
		pair := checked(nkeys.CreateAccount())(t)
		claims := jwt.NewAccountClaims(checked(pair.PublicKey())(t))
		claims.Limits.JetStreamTieredLimits = tiers
		if err := resolver.Store(claims.Subject, checked(claims.Encode(operator))(t)); err != nil {
			t.Fatal(err)
		}
		return pair, claims.Subject
	}
	account, _ := newAccount(jwt.JetStreamTieredLimits{"R3": {DiskStorage: storage, Streams: -1, Consumer: -1}})
	_, system := newAccount(nil)
	user := checked(nkeys.CreateUser())(t)
	token := checked(jwt.NewUserClaims(checked(user.PublicKey())(t)).Encode(account))(t)
	return natstest.StartClusterAs(t, nats.UserJWTAndSeed(token, string(checked(user.Seed())(t))), func(o *server.Options) {
		o.TrustedKeys, o.AccountResolver, o.SystemAccount = []string{checked(operator.PublicKey())(t)}, resolver, system
	}).Connect()
}

// sideBySide runs the parts at once whatever -parallel allows, since they mostly wait.
func sideBySide[T any](t *testing.T, parts map[string]T, test func(*testing.T, T)) {
	t.Parallel()
	var running sync.WaitGroup
	defer running.Wait()
	for name, part := range parts {
		running.Go(func() { t.Run(name, func(t *testing.T) { test(t, part) }) })
	}
}

func TestAQueueThatFillsAQuotaDrainsAndAcceptsAgain(t *testing.T) {
	one := func(config string) func(*testing.T) *nats.Conn {
		return func(t *testing.T) *nats.Conn { return natstest.Start(t, natstest.Config(t, config)).Connect() }
	}
	three := func(config string) func(*testing.T) *nats.Conn {
		return func(t *testing.T) *nats.Conn { return natstest.StartCluster(t, natstest.Config(t, config)).Connect() }
	}
	type trial struct {
		start         func(*testing.T) *nats.Conn
		limit         func(*jetstream.StreamConfig) // set by an operator while the queue runs
		naming        string
		room          int // of one replica
		size, batch   int
		nodes, queues int // default 1
		result        int
		short         bool // it also runs under -short
	}
	const room = 6 * units.MiB
	account, servers := natstest.Account("max_file: 6MB"), "jetstream {max_file_store: 6MB}"
	sideBySide(t, map[string]trial{
		"account":       {start: one(account), naming: "account's max_file of 6MiB", room: room, size: 10_000, batch: 10, short: true},
		"largest_jobs":  {start: one(account), naming: "account's max_file", room: room, size: 500_000, batch: 1},
		"tiny_jobs":     {start: one(natstest.Account("max_file: 1MB")), naming: "account's max_file", size: 1, batch: 250},
		"large_results": {start: one(account), naming: "account's max_file", room: room, size: 10_000, batch: 10, result: 50_000},
		"many_queues":   {start: one(account), naming: "account's max_file", room: room, size: 10_000, batch: 10, nodes: 2, queues: 8, short: true},
		"server":        {start: one(servers), naming: "max_file_store", room: room, size: 10_000, batch: 10},
		"servers":       {start: three(servers), naming: "max_file_store", room: room, size: 10_000, batch: 10, nodes: 2},
		"replicas": {
			start: three(natstest.Account("max_file: 18MB")), naming: "counts all 3 replicas", room: room, size: 10_000, batch: 10, nodes: 3, queues: 2,
		},
		"tier": {start: func(t *testing.T) *nats.Conn { return tiered(t, room) }, naming: "tier R3", room: room, size: 10_000, batch: 10},
		"required": {
			start: one(natstest.Account("max_file: 8MB, max_bytes_required: true")), naming: "cannot grow", room: room, size: 10_000, batch: 10, queues: 2,
		},
		"capped": {
			start:  one(natstest.Account("max_bytes_required: true, disk_max_stream_bytes: 6MB")),
			naming: "max_bytes of the stream", room: room, size: 10_000, batch: 10,
		},
		"max_bytes": {
			start: one(""), limit: func(c *jetstream.StreamConfig) { c.MaxBytes = room }, naming: "max_bytes of the stream", room: room, size: 10_000, batch: 1,
		},
		"max_msgs": {start: one(""), limit: func(c *jetstream.StreamConfig) { c.MaxMsgs = 100 }, naming: "max_msgs", size: 10_000, batch: 8},
		"max_msgs_large_frames": {
			start: one(""), limit: func(c *jetstream.StreamConfig) { c.MaxMsgs = 100 }, naming: "max_msgs", size: 100_000, batch: 2,
		},
		"oldest_version": {
			start: func(t *testing.T) *nats.Conn {
				return natstest.StartProgram(t, natstest.Oldest(t), 1, servers).Connect()
			},
			naming: "max_file_store", room: room, size: 10_000, batch: 10,
		},
	}, func(t *testing.T, c trial) {
		if !c.short {
			long(t)
		}
		nc, nodes := c.start(t), max(1, c.nodes)
		var drivers []*driver
		for node := range nodes {
			storage := checked(NewStorage(nc, StorageOptions{Nodes: func() int { return nodes }}))(t)
			for i := range max(1, c.queues) {
				drivers = append(drivers, openOn(t, nc, storage, fmt.Sprintf("q%d%d", node, i), roomy(1_000_000)))
			}
		}
		for _, d := range drivers {
			eventually(t, d.q.Ready)
		}
		if c.limit != nil {
			setLimit(t, nc, "sluice+q00", c.limit)
			eventually(t, func() error {
				if room := drivers[0].q.quotas.Room(0); room.Free <= int64(c.room) || room.MaxFrames > 0 {
					return nil
				}
				drivers[0].submit(body(strings.Repeat("x", 30_000)))
				return errors.New("the limit has not been noticed")
			})
		}
		ids := make([][]string, len(drivers))
		each := func(do func(int, *driver)) {
			var running sync.WaitGroup
			for i, d := range drivers {
				running.Go(func() { do(i, d) })
			}
			running.Wait()
		}
		each(func(i int, d *driver) { ids[i] = d.fillToQuota(c.size, c.batch, c.naming) })
		if taken := len(slices.Concat(ids...)) * c.size; taken < c.room/2 {
			t.Errorf("jobs were refused with only %d bytes of %d taken", taken, c.room)
		}
		each(func(i int, d *driver) { d.drainAll(ids[i], c.batch, make([]byte, c.result)) })
		for _, d := range drivers {
			d.awaitAcceptance(c.size)
		}
	})
}

// Each pass of the cleaner copies the jobs that stay, and leaves new garbage among them.
func TestGarbageDoesNotPileUpBehindJobsThatStay(t *testing.T) {
	long(t)
	t.Parallel()
	nc := natstest.Start(t, natstest.Config(t, natstest.Account("max_file: 900KB"))).Connect()
	cfg := roomy(1_000_000)
	cfg.Keep.Finished = 0
	d := openReal(t, nc, cfg)
	for range 55 {
		d.submit(queue.Submission{Delay: units.Day, Payload: queue.Payload{Body: make([]byte, 10_000)}})
	}
	for range 250 {
		d.submit(body(""))
	}
	// Releasing the same jobs over and over appends several times the quota.
	for range 80 {
		jobs := checked(d.q.Pull(t.Context(), Pull{Max: 250, Wait: 20 * time.Second}))(t)
		settlements := make([]queue.Settlement, len(jobs))
		for i, j := range jobs {
			settlements[i] = queue.Settlement{Lease: j.Lease, Outcome: queue.OutcomeRelease}
		}
		checked(d.q.Settle(t.Context(), settlements...))(t)
	}
}

func TestAFullQuotaSparesRepeatsAndQueuesThatHoldLittle(t *testing.T) {
	t.Parallel()
	nc := natstest.Start(t, natstest.Config(t, natstest.Account("max_file: 3MB"))).Connect()
	storage := checked(NewStorage(nc, StorageOptions{}))(t)
	large, small := openOn(t, nc, storage, "large", roomy(1_000_000)), openOn(t, nc, storage, "small", roomy(1_000_000))
	eventually(t, large.q.Ready)
	eventually(t, small.q.Ready)
	once := body(strings.Repeat("x", 20_000))
	once.IdempotencyKey = "once"
	first := large.offer(once)
	large.fillToQuota(10_000, 10, "max_file")
	if again := large.offer(once); again.Err != nil || again.Job.ID != first.Job.ID {
		t.Errorf("a repeat got %+v", again)
	}
	small.submit(body(strings.Repeat("x", 20_000)))
	large.must(large.q.Ready()) // or a load balancer would keep the consumers away too
}

func TestARaisedMaxBytesRaisesThatOfTheStream(t *testing.T) {
	t.Parallel()
	nc := natstest.Start(t, natstest.Config(t, natstest.Account("max_bytes_required: true"))).Connect()
	cfg := roomy(1_000_000)
	cfg.MaxBytes = units.MiB
	d := openReal(t, nc, cfg)
	stream := checked(checked(jetstream.New(nc))(t).Stream(t.Context(), streamName(t)))(t)
	before := stream.CachedInfo().Config.MaxBytes
	if before > 32*units.MiB {
		t.Fatalf("a queue of 1MiB reserves %d bytes", before)
	}
	cfg.MaxBytes = 100 * units.MiB
	d.must(d.q.Reconfigure(cfg))
	for range before/500_000 + 1 {
		d.submit(body(strings.Repeat("x", 500_000)))
	}
	if after := checked(stream.Info(t.Context()))(t).Config.MaxBytes; after < 2*cfg.MaxBytes {
		t.Errorf("the stream's max_bytes went from %d to %d", before, after)
	}
}

func TestAStreamThatIsAtItsQuotaAlready(t *testing.T) {
	// jam leaves a queue as a release that knew nothing of quotas did, with the stream's max_bytes used up.
	jam := func(t *testing.T, nc *nats.Conn, size, batch, done int) (ids []string) {
		d := openReal(t, nc, roomy(1_000_000))
		for range 200 / batch {
			for _, a := range d.q.Submit(t.Context(), slices.Repeat([]queue.Submission{body(strings.Repeat("x", size))}, batch)...) {
				ids = append(ids, a.Job.ID)
			}
		}
		d.drainAll(ids[:done], 1, nil)
		d.q.Close()
		stream := checked(checked(jetstream.New(nc))(t).Stream(t.Context(), streamName(t)))(t)
		setLimit(t, nc, streamName(t), func(c *jetstream.StreamConfig) { c.MaxBytes = int64(stream.CachedInfo().State.Bytes) })
		return ids[done:]
	}
	sideBySide(t, map[string]func(*testing.T, *nats.Conn){
		"with_garbage": func(t *testing.T, nc *nats.Conn) {
			ids := jam(t, nc, 10_000, 10, 40)
			d := openReal(t, nc, roomy(1_000_000))
			d.drainAll(ids, 10, nil)
			d.awaitAcceptance(10_000)
		},
		"beside_the_first_release": func(t *testing.T, nc *nats.Conn) {
			ids := jam(t, nc, 10_000, 10, 40)
			var readers atomic.Int64
			readers.Store(FirstFormat)
			d := &driver{t: t, q: checked(Open(nc, queueName(t), roomy(1_000_000), Options{
				Logger: slog.New(slog.NewTextHandler(t.Output(), nil)), Readers: func() int { return int(readers.Load()) },
			}))(t)}
			t.Cleanup(d.q.Close)
			d.awaitProblem("nats stream edit")
			stream := checked(checked(jetstream.New(nc))(t).Stream(t.Context(), streamName(t)))(t)
			equal(t, "the first frame", stream.CachedInfo().State.FirstSeq, 1)
			readers.Store(NewestFormat)
			eventually(t, d.q.Ready)
			d.drainAll(ids, 10, nil)
		},
		"with_small_frames": func(t *testing.T, nc *nats.Conn) {
			ids := jam(t, nc, 100, 1, 0)
			openReal(t, nc, roomy(1_000_000)).drainAll(ids, 10, nil)
		},
		"with_nothing_to_free": func(t *testing.T, nc *nats.Conn) {
			ids := jam(t, nc, 100_000, 1, 0)
			d := beginReal(t, nc, roomy(1_000_000))
			eventually(t, func() error {
				if _, err := d.q.Pull(t.Context(), Pull{Max: 1}); err == nil || !strings.Contains(err.Error(), "nats stream edit") {
					return fmt.Errorf("a pull got the error %w", err)
				}
				return nil
			})
			setLimit(t, nc, streamName(t), func(c *jetstream.StreamConfig) { c.MaxBytes *= 2 })
			eventually(t, func() error { return d.q.SetPaused(t.Context(), queue.Target{}, false) })
			eventually(t, func() error { return d.q.Confirm(t.Context()) })
			equal(t, "jobs", d.q.Status().Counts.Queued+d.q.Status().Counts.Active, len(ids))
		},
	}, func(t *testing.T, test func(*testing.T, *nats.Conn)) { test(t, natstest.Start(t).Connect()) })
}

func TestALimitThatKeepsAStreamFromBeingCreatedIsNamed(t *testing.T) {
	t.Parallel()
	for saying, limits := range map[string]string{"max_streams": "max_streams: 1", "have reserved": "max_file: 1MB, max_bytes_required: true"} {
		nc := natstest.Start(t, natstest.Config(t, natstest.Account(limits))).Connect()
		checked(checked(jetstream.New(nc))(t).CreateStream(t.Context(), jetstream.StreamConfig{Name: "OTHER", MaxBytes: units.MiB}))(t)
		beginReal(t, nc, paced("10/s")).awaitProblem(saying)
	}
}
