package streamlog

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
)

const (
	// While logs are written to, the account is asked for its usage this often:
	// seldom while every quota has plentyOfRoom above its reserve, and otherwise often.
	askSeldom, askOften = time.Second, 100 * time.Millisecond
	plentyOfRoom        = units.GiB
	// staleAfter is the age from which a reading without plentyOfRoom admits nothing before it is renewed.
	staleAfter = 2 * time.Second
	// An admitted job shows in the account's usage within this time. The servers of
	// a cluster tell each other of their usage at least every 1.5 s.
	aloneLag, clusterLag = 250 * time.Millisecond, 1750 * time.Millisecond
	// largestStep is about the most that one step of cleaning copies.
	largestStep = 4 * units.MiB
)

// sharedQuotas are the account's quota and the servers', which a store's logs
// share with other nodes and with other people's streams.
//
// The account's usage is read while logs are written to, and it is always a
// little old. So each node counts what it has admitted since, and takes no more
// than its part of the room before the next reading shows what the others took.
type sharedQuotas struct {
	store    *Store
	copying  lane // lets one log at a time clean while there is little room
	cleaning lane // and a few otherwise

	mu        sync.Mutex
	logs      map[*Log]*sharer
	gauges    map[int][]gauge // by number of replicas
	account   *jetstream.AccountInfo
	server    serverLimit
	asking    chan struct{} // closed when the reading under way ends; nil if there is none
	askedAt   time.Time     // when the last reading began
	readAt    time.Time     // when the last one that succeeded began
	probing   bool          // the reading under way has got as far as the servers
	near      bool          // some quota has less than plentyOfRoom
	admitted  int64         // bytes, in all
	history   []tally       // at the start of the recent readings, oldest first
	grown     int64         // what the logs have appended less what they have purged, in all
	grownThen int64         // when the last reading that succeeded began
	counted   int64         // the part of admitted that the account's usage includes
}

// A sharer is a log as the shared quotas know it.
type sharer struct {
	replicas int // 0 until its stream is open
	onShort  func()
}

// A tally is the two running totals at one instant.
type tally struct {
	at              time.Time
	admitted, grown int64
}

func (s *sharedQuotas) init(store *Store) {
	s.store, s.logs, s.copying = store, make(map[*Log]*sharer), make(lane, 1)
	s.cleaning = make(lane, 4)
	s.server.probe.JetStream = store.js
}

func (s *sharedQuotas) add(l *Log) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.logs[l] = new(sharer)
}

func (s *sharedQuotas) remove(l *Log) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.logs, l)
}

func (s *sharedQuotas) count() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.logs)
}

// OnShort has hook called whenever a quota that the log shares is found to be
// short of room, whoever is filling it. The hook must be quick, and take no lock.
func (l *Log) OnShort(hook func()) {
	s := &l.store.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	s.logs[l].onShort = hook
}

// TakeTurn waits until few other logs of the store are copying, which bounds the
// memory for that, or with alone, as under [Room.Shared], until none is doing so alone.
// A log that is stuck loses its turn after half a second.
func (l *Log) TakeTurn(ctx context.Context, alone bool) (end func(), err error) {
	lane := l.store.shared.cleaning
	if alone {
		lane = l.store.shared.copying
	}
	turn, err := lane.enter(ctx)
	if err != nil {
		return nil, err
	}
	return turn.end, nil
}

// opened notes a log's replicas. It waits for the store's first reading, so that no job is admitted without one.
func (s *sharedQuotas) opened(ctx context.Context, l *Log, replicas int) {
	if s.store.opts.Private {
		return
	}
	s.mu.Lock()
	if sharer := s.logs[l]; sharer != nil {
		sharer.replicas = replicas
	}
	if s.gauges[replicas] == nil && s.account != nil {
		s.gauges[replicas] = s.gaugesFor(replicas)
	}
	s.refresh(l)
	asking, first := s.asking, s.account == nil
	s.mu.Unlock()
	if asking == nil || !first {
		return
	}
	// A cluster without a meta leader does not answer, and still serves its streams.
	for probing := true; probing; {
		select {
		case <-asking:
			return
		case <-ctx.Done():
			return
		case <-time.After(time.Second):
		}
		s.mu.Lock()
		probing = s.probing
		s.mu.Unlock()
	}
}

// grew notes that l has grown, or shrunk if bytes is negative.
func (s *sharedQuotas) grew(l *Log, bytes int) {
	if !s.store.opts.Private {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.grown += int64(bytes)
		s.refresh(l)
	}
}

// refresh starts a reading on a goroutine of l, if one is due. s.mu is held.
func (s *sharedQuotas) refresh(l *Log) {
	every := askSeldom
	if s.near {
		every = askOften
	}
	if s.asking != nil || time.Since(s.askedAt) < every {
		return
	}
	if l.spawn(s.read) {
		s.asking, s.askedAt = make(chan struct{}), time.Now()
		s.history = append(s.history, tally{s.askedAt, s.admitted, s.grown})
	}
}

// read renews the gauges. After an error they stay as they were.
func (s *sharedQuotas) read(ctx context.Context) {
	account, err := s.store.js.AccountInfo(ctx)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		s.measureServer(ctx, account)
		s.apply(account)
		s.grownThen = s.history[len(s.history)-1].grown
	}
	lag := aloneLag
	if s.server.clustered {
		lag = clusterLag
	}
	for len(s.history) > 1 && s.askedAt.Sub(s.history[1].at) >= lag {
		s.history = s.history[1:]
	}
	if err == nil && s.askedAt.Sub(s.history[0].at) >= lag {
		s.counted = s.history[0].admitted
	}
	close(s.asking)
	s.asking = nil
}

// measureServer probes the servers' limit if that is due. It lets go of s.mu meanwhile.
func (s *sharedQuotas) measureServer(ctx context.Context, account *jetstream.AccountInfo) {
	fewest := 5
	for _, sharer := range s.logs {
		if sharer.replicas > 0 {
			fewest = min(fewest, sharer.replicas)
		}
	}
	if !s.server.observe(time.Now(), account, fewest) {
		return
	}
	probe := s.server.probe
	s.probing = true
	s.mu.Unlock()
	namespace := s.store.opts.Namespace
	probe.Stream, probe.Subject = wire.OwnStream(namespace, "probe"), s.store.location.Load().Subject(namespace+".probe")
	reading, err := probe.Measure(ctx)
	after := account
	if err == nil {
		after, err = s.store.js.AccountInfo(ctx)
	}
	s.mu.Lock()
	s.server.probe, s.probing = probe, false
	if err == nil {
		s.server.measured(time.Now(), int64(max(account.ReservedStore, after.ReservedStore)), reading)
		if after.ReservedStore != account.ReservedStore { // the limit may have come out too high
			s.server.probedAt = time.Time{}
		}
	} else if streams.CodeOf(err) != 0 && !s.server.warned {
		s.server.warned = true
		s.store.opts.Logger.Info("the room on the NATS servers cannot be measured, so only the account's quota and the streams' are watched", "cause", err)
	}
}

func (s *sharedQuotas) apply(account *jetstream.AccountInfo) {
	s.account, s.readAt, s.near, s.gauges = account, s.askedAt, false, make(map[int][]gauge)
	for _, sharer := range s.logs {
		if _, known := s.gauges[sharer.replicas]; !known && sharer.replicas > 0 {
			s.gauges[sharer.replicas] = s.gaugesFor(sharer.replicas)
		}
		if sharer.onShort != nil && slices.ContainsFunc(s.gauges[sharer.replicas], func(g gauge) bool { return g.free() < 2*g.reserve() }) {
			sharer.onShort()
		}
	}
}

// gaugesFor returns the quotas of streams with that many replicas, and notes if one is near.
func (s *sharedQuotas) gaugesFor(replicas int) (gauges []gauge) {
	quota := streams.QuotaOf(s.account, replicas)
	if quota.Limit < streams.Unlimited {
		gauges = append(gauges, gauge{name: quota.Name, limit: quota.Limit, used: quota.Used})
	}
	// A lone server answers the probe with the account's limit, if that is the lower one.
	if limit := s.server.limit; limit > 0 && (s.server.clustered || limit < quota.Limit-quota.Limit/32) {
		name := fmt.Sprintf("the NATS server's max_file_store, of which this account can have about %s,", units.FormatSize(limit))
		gauges = append(gauges, gauge{name: name, limit: limit, used: s.server.used})
	}
	s.near = s.near || slices.ContainsFunc(gauges, func(g gauge) bool { return g.free()-g.reserve() < plentyOfRoom })
	return gauges
}

func (s *sharedQuotas) gaugesOf(l *Log) []gauge {
	if sharer := s.logs[l]; sharer != nil {
		return s.gauges[sharer.replicas]
	}
	return nil
}

// admit is [Log.Admit] for the shared quotas.
func (s *sharedQuotas) admit(l *Log, use Use, size, bytes int64) (verdict Verdict) {
	s.mu.Lock()
	defer s.mu.Unlock()
	gauges := s.gaugesOf(l)
	if s.near {
		s.refresh(l)
	}
	uncounted, nodes := s.admitted-s.counted, int64(s.store.opts.Nodes())
	stale := s.near && use == ForJob && s.asking != nil && s.askedAt.Sub(s.readAt) > staleAfter && time.Since(s.askedAt) < askSeldom
	for i := range gauges {
		g := &gauges[i]
		keep := g.reserve()
		// A log that holds next to nothing goes on for longer than those that fill the quota.
		if use == ForResult || size+bytes < keep/16 {
			keep /= 2
		}
		room := g.free() - keep
		switch {
		case bytes > room:
			return Verdict{Full: g.refusal(), Unsure: stale}
		case stale, uncounted > 0 && uncounted+bytes > (room+g.reserve()/8)/nodes:
			verdict = Verdict{Full: g.refusal(), Unsure: true}
		}
	}
	if verdict.Full == "" {
		s.admitted += bytes
	} else {
		s.refresh(l)
	}
	return verdict
}

func (s *sharedQuotas) refund(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.admitted -= bytes
}

func (s *sharedQuotas) narrow(room *Room, l *Log, size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	nodes := s.store.opts.Nodes()
	for _, g := range s.gaugesOf(l) {
		g.used += max(0, s.grown-s.grownThen)
		// Half of the garbage is allowed by size, and half in equal parts.
		share := (min(1, float64(size)/float64(max(1, g.used))) + 1/float64(len(s.logs)*nodes)) / 2
		room.narrow(&g, share, nodes)
		room.Shared = room.Shared || len(s.logs) > 1 && g.free()/2 < int64(len(s.logs)*nodes)*largestStep
	}
}

// serversFull reports whether the probe last found a server of the cluster without any room.
func (s *sharedQuotas) serversFull(l *Log) bool {
	s.grew(l, 0)
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.server.exhausted
}
