package connections

import (
	"errors"
	"net"
	"time"

	"github.com/sluice/sluice/shaper/internal/buffers"
)

// A connection beyond the budget may be dropped for a newer one after these
// times. They are short so that a crowd of silent ones is soon worked off.
const (
	graceUnread   = 100 * time.Millisecond // until its server first reads it
	graceSilent   = 5 * time.Millisecond   // from then, until it says something
	graceTalking  = 50 * time.Millisecond  // from then, until its request is whole
	graceAnswered = 2 * time.Second        // from then

	firstAcceptPause, longestAcceptPause = 5 * time.Millisecond, 200 * time.Millisecond
)

// ListenOptions describe a listener. Every field is optional.
type ListenOptions struct {
	// PlainHTTP says that a client can be sent a refusal without being asked.
	PlainHTTP bool
	// Headers, for a listener of HTTP, counts the large headers of its requests.
	Headers *buffers.Share
}

// A Listener gives a [*Conn] for each client. Its server must call [Conn.Begin]
// for each request, as one given to [Prepare] does.
type Listener struct {
	net.Listener
	budget   *Budget
	kind     Kind
	opts     ListenOptions
	overflow map[*Conn]struct{} // those beyond the budget; the budget's lock guards it
	loggedAt time.Time
}

// Listen puts a listener under the budget.
func (b *Budget) Listen(inner net.Listener, k Kind, opts ListenOptions) *Listener {
	return &Listener{Listener: inner, budget: b, kind: k, opts: opts, overflow: make(map[*Conn]struct{})}
}

// Accept fails only once the listener is closed. Call it from one goroutine at a time.
func (l *Listener) Accept() (net.Conn, error) {
	socket, err := l.acceptPatiently()
	if err != nil {
		return nil, err
	}
	c := &Conn{Conn: socket, listener: l, kind: l.kind}
	c.idleSince.Store(int64(l.budget.now()))
	for {
		dropped, placed := l.place(c)
		switch {
		case placed:
			return c, nil
		case dropped != nil:
			dropped.drop()
		default:
			time.Sleep(time.Millisecond)
		}
	}
}

// acceptPatiently waits out a shortage of descriptors, or any other fault.
func (l *Listener) acceptPatiently() (net.Conn, error) {
	for pause := firstAcceptPause; ; pause = min(2*pause, longestAcceptPause) {
		socket, err := l.Listener.Accept()
		if err == nil || errors.Is(err, net.ErrClosed) {
			return socket, err
		}
		if time.Since(l.loggedAt) >= logEvery {
			l.loggedAt = time.Now()
			l.budget.opts.Logger.Warn("a connection cannot be accepted, and the listener will keep trying", "kind", l.kind.String(), "cause", err)
		}
		l.budget.shed()
		time.Sleep(pause)
	}
}

// shed closes the idle clients that a limit on open files which has been lowered has no room for.
func (b *Budget) shed() {
	l := b.limits()
	var evicted []*Conn
	b.mu.Lock()
	for k := range Kind(clientKinds) {
		if b.open[k] > b.most(k, l) {
			some, _ := b.makeRoom(k, l)
			evicted = append(evicted, some...)
		}
	}
	b.mu.Unlock()
	closeAll(evicted)
}

// place admits c, or puts it in the overflow. If that is full, it returns a
// connection that has been taken out of it and must be dropped, if any may be yet.
func (l *Listener) place(c *Conn) (dropped *Conn, placed bool) {
	b, limits := l.budget, l.budget.limits()
	b.mu.Lock()
	defer b.mu.Unlock()
	now := b.now()
	switch {
	case b.open[l.kind] < b.most(l.kind, limits):
		b.enter(c)
		return nil, true
	case len(l.overflow) < limits.overflow:
		c.keepUntil.Store(int64(now + graceUnread))
		l.overflow[c] = struct{}{}
		return nil, true
	}
	earliest := now
	for other := range l.overflow {
		if until := time.Duration(other.keepUntil.Load()); until <= earliest {
			dropped, earliest = other, until
		}
	}
	if dropped != nil {
		b.forget(dropped)
		untold := dropped.refusal == nil && dropped.seize(now)
		if untold {
			dropped.unasked = b.refuse(l.kind, limits)
		}
	}
	return dropped, false
}
