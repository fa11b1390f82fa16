// Package redisstore keeps limits' counters in Redis, for any number of
// processes to share. It takes a single server, Sentinel, Cluster, or one endpoint
// in front of shards.
//
//   - A call is decided by one Lua script, atomically and by Redis's clock.
//   - Concurrent calls share a round trip, and a lone call waits for no other.
//   - Every key expires as soon as its counter is as good as new.
//   - No script runs twice. A call that gets no answer within the timeout fails
//     with [algorithms.ErrUnavailable]. After three failed round trips in a row a
//     server's calls fail at once, until it answers a probe.
//   - On a cluster the counters of one key share a slot. A call on several keys
//     spends them in turn and refunds them on a denial, so it may briefly deny
//     others too much, and never allows too much.
//   - An endpoint that refuses a script over several slots is from then on used as
//     a cluster is. One that sends a script to the shard of its first key, and says
//     nothing, is found out by [Store.Ping]: call that before the first check.
package redisstore

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/internal/call"
	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/limitstore"
)

var (
	errClosed     = fmt.Errorf("%w: it is closed", algorithms.ErrUnavailable)
	errUnreadable = fmt.Errorf("%w: a counter in Redis was written by a later version, or by another program; reset its key",
		algorithms.ErrUnavailable)
)

// Options configures a [Store]. The zero value is usable.
type Options struct {
	// Namespace begins every Redis key: "sluice" by default. It holds no braces.
	Namespace string
	// Timeout is the longest wait for Redis: 250ms by default, and a timeout in
	// the URL wins. On a cluster it applies to each key of a call.
	Timeout time.Duration
	// Cooldown is the time between probes of a failing server: 500ms by default.
	Cooldown time.Duration
	// OnChange is given the cause when a server's calls begin to fail at once, and
	// nil when it is back. It must not block or use the store.
	OnChange func(error)
	// Now replaces Redis's clock, for tests. Keys then live an hour longer.
	Now func() time.Time
}

// Store is an [algorithms.Store] in Redis. A call ends by its context's
// deadline, but may notice a cancellation only when its round trip is over.
type Store struct {
	opts  Options
	files *tlsFiles // nil without TLS

	single  *lane                // nil on a cluster
	cluster *redis.ClusterClient // nil otherwise
	lanes   sync.Map             // of a cluster, by address
	slots   breaker              // of the way to a cluster's map of slots
	sharded atomic.Bool          // it is a cluster, or has turned out to be an endpoint in front of shards

	policyHidden atomic.Bool // Redis has refused both INFO and CONFIG

	life    context.Context // done once closed
	end     context.CancelFunc
	mu      sync.Mutex // orders the start of a prober and Close
	probers sync.WaitGroup
}

var _ algorithms.Store = (*Store)(nil)

// Open returns a store on the Redis that a URL names. It does not connect, so it
// fails only for a bad URL or option, and its error never repeats a password.
//
//	redis://[user:password@]host[:6379][/database]
//	redis+sentinel://[user:password@]host[:26379],host.../master[/database]
//	redis+cluster://[user:password@]host[:6379],host...
//
// With rediss for redis it uses TLS. The query may hold timeout; for TLS ca_file,
// cert_file, key_file and server_name; and sentinel_username and sentinel_password.
// The files are read again for each new connection.
func Open(url string, opts Options) (*Store, error) {
	t, err := parseURL(url)
	if err != nil {
		return nil, fmt.Errorf("the Redis URL %w", err)
	}
	if strings.ContainsAny(opts.Namespace, "{}") {
		return nil, fmt.Errorf("the namespace %.64q holds a brace, which Redis takes for a hash tag", opts.Namespace)
	}
	if opts.Timeout < 0 || opts.Cooldown < 0 {
		return nil, fmt.Errorf("the timeout (%v) and the cooldown (%v) cannot be negative", opts.Timeout, opts.Cooldown)
	}
	opts.Namespace = cmp.Or(opts.Namespace, "sluice")
	opts.Timeout = cmp.Or(t.timeout, opts.Timeout, 250*time.Millisecond)
	opts.Cooldown = cmp.Or(opts.Cooldown, 500*time.Millisecond)

	s := &Store{opts: opts, files: t.files}
	s.life, s.end = context.WithCancel(context.Background())
	switch o := t.options(opts.Timeout); t.mode {
	case "cluster":
		cluster := o.Cluster()
		cluster.DisableRoutingPolicies = true
		s.cluster = redis.NewClusterClient(cluster)
		s.sharded.Store(true)
		s.slots.store, s.slots.probe = s, s.probeSlots
	case "sentinel":
		s.single = s.newLane(redis.NewFailoverClient(o.Failover()))
	default:
		s.single = s.newLane(redis.NewClient(o.Simple()))
	}
	return s, nil
}

var plans = sync.Pool{New: func() any { return new(call.Plan) }}

// Check implements [algorithms.Store].
func (s *Store) Check(ctx context.Context, checks []algorithms.Check) (bool, error) {
	plan := plans.Get().(*call.Plan)
	defer plans.Put(plan)
	if err := plan.Make(checks); err != nil {
		return false, err
	}
	steps := s.stepsOf(plan)
	err := s.check(ctx, steps)
	if isCrossSlot(err) {
		err = s.check(ctx, steps)
	}
	if err != nil {
		return false, err
	}
	plan.Report(checks)
	return allows(steps), nil
}

func (s *Store) check(ctx context.Context, steps []step) error {
	if s.layout().spans(steps) {
		return s.checkAcross(ctx, steps)
	}
	return s.do(ctx, request{op: opCheck, steps: steps})
}

// stepsOf returns steps whose outcomes go to those of the plan.
func (s *Store) stepsOf(plan *call.Plan) []step {
	steps := make([]step, len(plan.Steps))
	for i := range steps {
		p := &plan.Steps[i]
		steps[i] = step{key: s.redisKey(plan.Counters[i]), rule: p.Rule, cost: p.Cost, pool: byte(p.Pool), outcome: &p.Outcome}
	}
	return steps
}

func allows(steps []step) bool {
	for _, s := range steps {
		if !s.outcome.Allowed && !s.rule.Shadow {
			return false
		}
	}
	return true
}

// Refund implements [algorithms.Store]. What it could not give back stays spent.
func (s *Store) Refund(ctx context.Context, checks []algorithms.Check) error {
	return s.RefundAll(ctx, []limitstore.Call{{Checks: checks}})
}

// Reset implements [algorithms.Store].
func (s *Store) Reset(ctx context.Context, name, key string) error {
	var steps []step
	for _, family := range []byte(meter.Families) {
		steps = append(steps, step{key: s.redisKey(call.Counter{Name: name, Key: key, Family: family}), rule: new(meter.Rule)})
	}
	err := s.do(ctx, request{op: opReset, steps: steps})
	if isCrossSlot(err) {
		err = s.do(ctx, request{op: opReset, steps: steps})
	}
	return err
}

// Close implements [algorithms.Store].
func (s *Store) Close() error {
	s.mu.Lock()
	closed := s.life.Err() != nil
	s.end()
	s.mu.Unlock()
	if closed {
		return nil
	}
	defer s.probers.Wait()
	if s.cluster != nil {
		return s.cluster.Close()
	}
	return s.single.server.Close()
}

// do runs a request whose keys lie in one slot.
func (s *Store) do(ctx context.Context, r request) error {
	switch {
	case s.life.Err() != nil:
		return errClosed
	case ctx.Err() != nil:
		return unavailable(ctx.Err())
	case len(r.steps) == 0:
		return nil
	case r.op == opCheck && len(r.steps) == 1 && isQuick(&r.steps[0]):
		r.op = opQuick
	}
	l, err := s.route(ctx, r.steps[0].key)
	if err != nil {
		return err
	}
	p := part{request: r, tag: s.layout().tag(r.steps[0].key)}
	l.do(ctx, &p)
	return p.err
}

// background starts f, unless the store is closed.
func (s *Store) background(f func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.life.Err() != nil {
		return false
	}
	s.probers.Go(f)
	return true
}
