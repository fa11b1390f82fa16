//go:build linux

package chaos

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/chaos/history"
)

// The keys of the pushed queue are two groups, which take turns at being in trouble, and a few that never are.
const (
	groupSize   = 22
	hangingKeys = 2 // of a group; the others fail
	hookKeys    = 2*groupSize + 6
	noGroup     = -1

	hookPlaces  = 30
	hookTimeout = 8 * time.Second // long enough for the keys that hang to want every place
)

var hookPace = history.Pace{Rate: 100, Burst: 10}

// A receiver is the server to which a queue pushes. Its load's lock guards it.
type receiver struct {
	url      string
	listener net.Listener
	server   http.Server
	load     *load
	spell    *spell
}

// A spell is the time for which one group of keys is in trouble.
type spell struct {
	group             int
	answered          [hookKeys]bool // the key has had a try, and it has ended
	healthy, troubled int            // tries
	hanging, mostHung int            // requests
}

func (r *rig) addReceiver() {
	listener, err := net.Listen("tcp", r.newAddr())
	r.must(err)
	r.receiver = &receiver{url: "http://" + listener.Addr().String(), listener: listener, spell: &spell{group: 0}}
}

func (c *receiver) serve(l *load) {
	c.load, c.server.Handler = l, c
	go func() { _ = c.server.Serve(c.listener) }() // it fails once it is closed
}

func (c *receiver) close() {
	c.server.Close()
	c.load.locked(func() { c.spell = nil })
}

func (c *receiver) mendAll() {
	c.load.locked(func() { c.spell = &spell{group: noGroup} })
}

func (c *receiver) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	body, err := io.ReadAll(req.Body)
	if err != nil {
		return // the node has been killed
	}
	key, _ := strconv.Atoi(strings.TrimPrefix(req.Header.Get("Sluice-Key"), "k"))
	s := c.record(req.Header, key, string(body))
	switch {
	case s == nil:
		return
	case !s.troubles(key):
	case key%groupSize >= hangingKeys:
		w.WriteHeader([]int{http.StatusInternalServerError, http.StatusBadGateway, http.StatusServiceUnavailable}[key%3])
	default:
		c.load.locked(func() { s.hanging, s.mostHung = s.hanging+1, max(s.mostHung, s.hanging+1) })
		<-req.Context().Done()
		c.load.locked(func() { s.hanging-- })
	}
	c.load.locked(func() { s.answered[key] = true })
}

func (s *spell) troubles(key int) bool { return key/groupSize == s.group }

// record adds a try to the history, and returns its spell. That is nil for a stranger, and after the run.
func (c *receiver) record(header http.Header, key int, body string) *spell {
	l := c.load
	l.mu.Lock()
	defer l.mu.Unlock()
	if c.spell == nil {
		return nil
	}
	j := l.identify(header.Get("Sluice-Key"), body)
	if j == nil {
		return nil
	}
	// Of the hand-over, a receiver knows only that it came after the submission.
	now, try := l.r.now(), len(j.Leases)+1
	lease := history.Lease{Pull: history.Span{Sent: j.Accepted.Sent, Answered: now}, ID: header.Get("Webhook-Id"), Token: fmt.Sprint(try), Attempt: try}
	if c.spell.troubles(key) {
		c.spell.troubled++
	} else {
		c.spell.healthy++
		lease.Done = &history.Ending{Unsure: true} // it cannot see whether its answer is stored
		l.releases, l.lastFlow = append(l.releases, now), now
	}
	j.Leases = append(j.Leases, lease)
	l.seen.Pulls++
	return c.spell
}

// swapFailingKeys mends the keys that are in trouble, and has the other group fail or hang from now on.
// Once that has shown for every key, it judges what the trouble costs the healthy ones.
func swapFailingKeys(r *run, _ string, _ *rand.Rand) {
	const sample = 300
	c, l := r.receiver, r.receiver.load
	var s *spell
	l.locked(func() {
		s = &spell{group: 1 - c.spell.group}
		c.spell = s
	})
	r.await(func() (err error) {
		l.locked(func() {
			for key, answered := range s.answered {
				if !answered {
					err = fmt.Errorf("the key k%d of %s gets no try", key, l.name)
				}
			}
		})
		return err
	})
	r.sleep(time.Second) // for what was planned before the last of them failed
	began := r.now()
	l.locked(func() { s.healthy, s.troubled = 0, 0 })
	var seen spell
	r.await(func() error {
		l.locked(func() { seen = *s })
		if seen.healthy < sample {
			return fmt.Errorf("the healthy keys of %s have had %d tries, and those in trouble %d", l.name, seen.healthy, seen.troubled)
		}
		return nil
	})
	span := history.Span{Sent: began, Answered: r.now()}
	if allowed := (hookPace.Burst + hookPace.Rate*length(span).Seconds()) / 10; float64(seen.troubled) > allowed {
		r.breach(history.Blocked, "%s: keys in trouble had %d tries from %v, where a tenth of the pace is %.1f", l.name, seen.troubled, span, allowed)
	}
	if seen.mostHung >= hookPlaces {
		r.breach(history.Blocked, "%s: %d keys that hang took all %d places in flight before %v", l.name, hangingKeys, hookPlaces, span)
	}
	r.t.Logf("           healthy keys had %d tries in %.1f s, and keys in trouble %d; at most %d requests hung",
		seen.healthy, length(span).Seconds(), seen.troubled, seen.mostHung)
}
