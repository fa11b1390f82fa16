// Package limiter answers checks of named limits.
//
//   - A call is all or nothing, and a denial is a value, not an error.
//   - Counters are in memory, or in a store that nodes share. While that store
//     gives no verdict, each limit answers as its OnStoreError says.
//   - A counter is a limit's name and a key, so the limits can be replaced at any
//     time and what has been used stays used.
//   - A check that is allowed from memory allocates nothing, and takes no lock
//     but the store's.
package limiter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/algorithms/memstore"
	"github.com/sluice/sluice/algorithms/syncstore"
	"github.com/sluice/sluice/internal/limitstore"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// Options configures a [Limiter]. The zero value counts in memory.
type Options struct {
	// Shared holds the counters in place of memory. The limiter closes it.
	Shared algorithms.Store
	// Nodes returns how many live nodes use Shared. Nil means 1.
	Nodes func() int
	// MaxKeys caps the counters in memory: 2,000,000 by default. A [limitstore.Quota]
	// divides it among the limits. Beside Shared, a tenth is for eventual limits.
	MaxKeys int
	// MaxKeysSetting is what the user calls MaxKeys, for the refusals that name it.
	MaxKeysSetting string
	// Now replaces the clock of the counters in memory, for simulations.
	Now    func() time.Time
	Logger *slog.Logger
}

// A Limiter is safe for concurrent use.
type Limiter struct {
	store  algorithms.Store // the shared one, or else memory
	memory *memstore.Store  // beside a shared store, this node's shares during an outage
	synced *syncstore.Store // in front of a shared store, for limits that are eventual
	shared bool
	nodes  func() int
	now    func() time.Time
	outage outage

	maxKeys        int
	maxKeysSetting string

	batcher  limitstore.Batcher // the shared store, if it is one
	refunds  refundQueues
	watchers watchers
	lookups  lookups
	monitor  *monitor // nil until MonitorStore

	configuring sync.Mutex
	limits      atomic.Pointer[limits]
}

// limits never changes once it is in use.
type limits map[string]*limit

type limit struct {
	name      string
	config    Config
	rule      *rule
	overrides map[string]*rule // nil for a key that is unlimited
	pool      *limit
	former    []*formerMask // under which some of its counters may still be stored
	tally     *tally        // outlives a change of configuration
}

// New returns a limiter of the given limits. Close it when done. That closes
// opts.Shared, as does an error here.
func New(configs map[string]Config, opts Options) (*Limiter, error) {
	l := &Limiter{store: opts.Shared, shared: opts.Shared != nil, nodes: opts.Nodes, now: opts.Now}
	l.outage.logger = cmp.Or(opts.Logger, slog.New(slog.DiscardHandler))
	l.outage.began = make(chan struct{}, 1)
	l.maxKeys, l.maxKeysSetting = cmp.Or(opts.MaxKeys, defaultMaxKeys), opts.MaxKeysSetting
	if l.shared {
		eventual := max(1, l.maxKeys/10)
		l.batcher, _ = opts.Shared.(limitstore.Batcher)
		l.synced = syncstore.New(opts.Shared, syncstore.Options{Every: l.syncEvery, MaxKeys: eventual})
		l.memory = memstore.New(memstore.Options{MaxKeys: max(1, l.maxKeys-eventual), Now: opts.Now})
	} else {
		l.memory = memstore.New(memstore.Options{MaxKeys: l.maxKeys, Now: opts.Now})
		l.store = l.memory
	}
	if l.nodes == nil {
		l.nodes = func() int { return 1 }
	}
	if l.now == nil {
		l.now = time.Now
	}
	l.limits.Store(&limits{})
	if err := l.Configure(configs); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// Configure replaces all the limits, or after an error none. A limit that keeps
// its name keeps its counts, and its counters unless its algorithm changes.
func (l *Limiter) Configure(configs map[string]Config) error {
	l.configuring.Lock()
	defer l.configuring.Unlock()
	next := make(limits, len(configs))
	var faults []error
	for _, name := range slices.Sorted(maps.Keys(configs)) {
		c := configs[name]
		if err := wire.CheckName(name); err != nil {
			faults = append(faults, fmt.Errorf("limits: %w", err))
		}
		for _, p := range c.Problems() {
			faults = append(faults, fmt.Errorf("limits.%s.%w", name, p))
		}
		if _, ok := configs[c.Pool]; c.Pool != "" && (!ok || c.Pool == name) {
			faults = append(faults, fmt.Errorf("limits.%s.elastic.pool: there is no other limit named %.70q", name, c.Pool))
		}
		if faults == nil {
			old := (*l.limits.Load())[name]
			next[name] = newLimit(name, &c, old)
			next[name].former = l.formerMasks(next[name], old)
		}
	}
	if faults != nil {
		return errors.Join(faults...)
	}
	for _, lim := range next {
		lim.pool = next[lim.config.Pool]
	}
	l.divideMemory(next)
	previous := l.limits.Swap(&next)
	l.Wake(changedBudgets(*previous, next)...)
	return nil
}

// newLimit takes a valid configuration, and the limit that it replaces if any.
func newLimit(name string, c *Config, old *limit) *limit {
	lim := &limit{name: name, config: *c, rule: newRule(name, &c.Config), overrides: make(map[string]*rule, len(c.Overrides))}
	for _, key := range slices.Sorted(maps.Keys(c.Overrides)) { // so that nodes agree if two name one key
		override := c.Overrides[key]
		key = lim.masked(key)
		if lim.overrides[key] = nil; !override.Unlimited {
			lim.overrides[key] = newRule(name, &override.Config)
		}
	}
	if lim.tally = new(tally); old != nil {
		lim.tally = old.tally
	}
	return lim
}

func (lim *limit) masked(key string) string {
	if lim.config.Mask == nil {
		return key
	}
	return lim.config.Mask.Apply(key)
}

// ruleOf takes a masked key, and returns nil if it is unlimited.
func (lim *limit) ruleOf(key string) *rule {
	if r, ok := lim.overrides[key]; ok {
		return r
	}
	return lim.rule
}

func (ls limits) find(name string) (*limit, error) {
	if lim := ls[name]; lim != nil {
		return lim, nil
	}
	return nil, queue.ErrUnknownLimit.Withf("the configuration has no limit named %.70q", name)
}

// Config returns the configuration of a limit, which must not be changed.
func (l *Limiter) Config(name string) (Config, bool) {
	if lim := (*l.limits.Load())[name]; lim != nil {
		return lim.config, true
	}
	return Config{}, false
}

func (l *Limiter) syncEvery(name string) time.Duration {
	if lim := (*l.limits.Load())[name]; lim != nil {
		return lim.config.SyncEvery
	}
	return 0
}

// Shared reports whether the counters are in a store that outlives the process.
func (l *Limiter) Shared() bool { return l.shared }

// Reset makes a key of a limit start afresh.
func (l *Limiter) Reset(ctx context.Context, name, key string) error {
	current := *l.limits.Load()
	lim, err := current.find(name)
	if err != nil {
		return err
	}
	for _, stored := range lim.storedKeys(key) {
		err = l.memory.Reset(ctx, name, stored)
		if l.shared {
			err = l.synced.Reset(ctx, name, stored)
		}
		if err != nil {
			return queue.ErrUnavailable.Withf("%v", err)
		}
	}
	l.wakeAfterReset(current, lim, key)
	return nil
}

// Close sends the refunds that are waiting and what eventual limits have spent, and closes the stores.
func (l *Limiter) Close() error {
	if l.monitor != nil {
		l.monitor.stop()
	}
	l.refunds.flushAll()
	err := l.memory.Close()
	if l.shared {
		if unreported := l.synced.Close(); unreported != nil {
			l.outage.logger.Warn("the last spending of eventual limits is not recorded", "cause", unreported)
		}
		err = errors.Join(err, l.store.Close())
	}
	return err
}
