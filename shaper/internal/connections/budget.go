// Package connections keeps a node's connections within its limit on open files,
// so that its storage always has descriptors, and within a bound for their memory.
//
//   - A [Budget] sets descriptors aside for storage, and shares the rest among the
//     kinds of connection. Each [Kind] has a part that the others cannot take.
//   - A [Listener] accepts a few connections beyond the budget, and reads their
//     first request. Such a client takes the place of the one that has been idle
//     longest, or else is told that there is no room. One that says nothing takes
//     nobody's place, and is dropped when another comes.
//   - A transport given to [Budget.Attach] dials within the budget, and a [Line]
//     lets a delivery wait for its turn to.
package connections

import (
	"cmp"
	"fmt"
	"log/slog"
	"math"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/sluice/sluice/queue"
)

// A Kind is what a connection is for.
type Kind int

// The kinds. Clients open the first three, and the node the others.
const (
	API Kind = iota
	Gateway
	NATS
	Push
	Upstream

	kinds       = 5
	clientKinds = 3
)

func (k Kind) String() string { return [kinds]string{"api", "gateway", "nats", "push", "upstream"}[k] }

// guaranteed returns how many of a total are kept for the kind.
func (k Kind) guaranteed(total int) int {
	if k == API || k == Push {
		return total / 8
	}
	return total / 16
}

const (
	// DefaultMaxClients bounds the memory of connections where the limit on open files
	// does not. It admits all the pulls and waits for a result that a queue may have.
	DefaultMaxClients = 25_000
	// ownFiles is for the process itself: its listeners, NATS, Redis, and files that are open for a moment.
	ownFiles = 48
	// filesPerStream is one for the block being written, and one for a block being read.
	filesPerStream = 2
	// leastTotal gives each kind a connection, however low the limit.
	leastTotal = 16

	// leastIdle keeps a client that is between two requests from being taken for idle.
	leastIdle = 500 * time.Millisecond
	// lookEvery is the least time between two searches for idle connections.
	lookEvery = 100 * time.Millisecond
	logEvery  = 10 * time.Second
)

// Options describe a budget. Every field is optional.
type Options struct {
	// MaxClients bounds the connections that clients have open. Default: [DefaultMaxClients].
	MaxClients int
	// Streams returns how many streams the process stores itself. It must be quick.
	Streams func() int
	// FileLimit returns the limit on open files. Default: that of the process, as it is at each moment.
	FileLimit func() int
	Logger    *slog.Logger
}

// A Budget is safe for concurrent use. It is a prometheus.Collector.
type Budget struct {
	opts  Options
	epoch time.Time // from which instants are counted, so that they fit an atomic

	mu       sync.Mutex
	open     [kinds]int
	refused  [kinds]int
	evicted  [clientKinds]int
	clients  map[*Conn]struct{}   // those that are admitted
	idle     [clientKinds][]*Conn // as of lookedAt, the longest idle first
	lookedAt time.Time
	loggedAt time.Time

	dialled     map[destination]int
	transports  map[*http.Transport]Kind
	reclaimedAt [kinds]time.Time
}

// New returns a budget with no connection.
func New(opts Options) *Budget {
	opts.MaxClients, opts.Logger = cmp.Or(opts.MaxClients, DefaultMaxClients), cmp.Or(opts.Logger, slog.Default())
	if opts.Streams == nil {
		opts.Streams = func() int { return 0 }
	}
	if opts.FileLimit == nil {
		opts.FileLimit = fileLimit
	}
	b := &Budget{
		opts: opts, epoch: time.Now(),
		clients: make(map[*Conn]struct{}), dialled: make(map[destination]int), transports: make(map[*http.Transport]Kind),
	}
	if l := b.limits(); l.short {
		opts.Logger.Warn("the limit on open files is low for this many queues: raise it, as with LimitNOFILE or ulimit -n",
			"limit", l.files, "connections", l.total)
	}
	return b
}

func (b *Budget) now() time.Duration { return time.Since(b.epoch) }

// limits are what follows from the limit on open files.
type limits struct {
	files    int
	total    int  // of all kinds
	clients  int  // of the kinds that clients open
	dialled  int  // of each kind that the node opens
	overflow int  // for each listener, beyond its budget
	short    bool // storage is left less than it may need
}

func (b *Budget) limits() limits {
	l := limits{files: min(b.opts.FileLimit(), math.MaxInt32)}
	l.overflow = min(max(l.files/32, 8), 256)
	// A sixteenth is for what cannot be counted, such as users' own streams and the lookups of names.
	left := l.files - l.files/16 - ownFiles - clientKinds*(l.overflow+1) - filesPerStream*b.opts.Streams()
	l.total = max(left, l.files/8, leastTotal)
	l.short = left < l.total
	l.clients, l.dialled = b.opts.MaxClients, max(b.opts.MaxClients, DefaultMaxClients)
	return l
}

// most returns how many connections of a kind may be open beside those of the others. b.mu is held.
func (b *Budget) most(k Kind, l limits) int {
	ofTotal, ofClients := l.total, l.clients
	for other := range Kind(kinds) {
		if other == k {
			continue
		}
		ofTotal -= max(b.open[other], other.guaranteed(l.total))
		if other < clientKinds {
			ofClients -= max(b.open[other], other.guaranteed(l.clients))
		}
	}
	switch k {
	case Push, Upstream:
		return min(ofTotal, l.dialled)
	case Gateway:
		ofTotal = min(ofTotal, l.total*3/10) // each of its clients may need a connection to an upstream
	}
	return min(ofTotal, ofClients)
}

// makeRoom reports whether one more of a kind may open. To that end it takes idle
// clients out of the budget, and the caller must close those. b.mu is held.
func (b *Budget) makeRoom(k Kind, l limits) (evicted []*Conn, ok bool) {
	for b.open[k] >= b.most(k, l) {
		c := b.longestIdle(k, l)
		if c == nil {
			return evicted, false
		}
		stillIdle := c.seize(b.now() - leastIdle)
		if stillIdle {
			b.forget(c)
			b.evicted[c.kind]++
			evicted = append(evicted, c)
		}
	}
	return evicted, true
}

// longestIdle takes from b.idle the first client whose leaving would make room for the kind. b.mu is held.
func (b *Budget) longestIdle(k Kind, l limits) (found *Conn) {
	if time.Since(b.lookedAt) >= lookEvery {
		b.lookForIdle()
	}
	before := b.most(k, l) - b.open[k]
	for other, idle := range b.idle {
		b.open[other]--
		helps := b.most(k, l)-b.open[k] > before
		b.open[other]++
		if helps && len(idle) > 0 && (found == nil || idle[0].foundIdleSince < found.foundIdleSince) {
			found = idle[0]
		}
	}
	if found != nil {
		b.idle[found.kind] = b.idle[found.kind][1:]
	}
	return found
}

func (b *Budget) lookForIdle() {
	b.idle, b.lookedAt = [clientKinds][]*Conn{}, time.Now()
	latest := b.now() - leastIdle
	for c := range b.clients {
		c.foundIdleSince = time.Duration(c.idleSince.Load())
		if c.busy.Load() == 0 && c.foundIdleSince <= latest {
			b.idle[c.kind] = append(b.idle[c.kind], c)
		}
	}
	for _, idle := range b.idle {
		slices.SortFunc(idle, func(x, y *Conn) int { return cmp.Compare(x.foundIdleSince, y.foundIdleSince) })
	}
}

// enter counts a client as admitted. b.mu is held.
func (b *Budget) enter(c *Conn) {
	b.forget(c)
	b.clients[c] = struct{}{}
	b.open[c.kind]++
	c.admitted.Store(true)
}

// forget takes a client out of the budget or its listener's overflow, if it is in either. b.mu is held.
func (b *Budget) forget(c *Conn) {
	if _, admitted := b.clients[c]; admitted {
		delete(b.clients, c)
		b.open[c.kind]--
	}
	delete(c.listener.overflow, c)
}

func closeAll(conns []*Conn) {
	for _, c := range conns {
		_ = c.Close() // its descriptor is freed whatever the error
	}
}

// refuse counts a connection for which there is no room, and returns why. b.mu is held.
func (b *Budget) refuse(k Kind, l limits) *queue.Error {
	b.refused[k]++
	bound := fmt.Sprintf("the limit on open files, %d, leaves %d for all kinds", l.files, l.total)
	if k < clientKinds && b.most(k, l) < b.most(k, limits{total: l.total, clients: math.MaxInt}) {
		bound = fmt.Sprintf("SLUICE_MAX_CONNECTIONS allows %d for all clients", l.clients)
	}
	refusal := queue.ErrUnavailable.Withf("the node has %d %s connections open, which is the limit: %s", b.open[k], k, bound)
	if time.Since(b.loggedAt) >= logEvery {
		b.loggedAt = time.Now()
		go b.opts.Logger.Warn("there is no room for a connection", "cause", refusal.Detail) // a log that is stuck must not hold b.mu
	}
	return refusal
}
