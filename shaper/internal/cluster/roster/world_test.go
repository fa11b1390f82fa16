package roster

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"time"
)

const step = 20 * time.Millisecond

// A world is nodes, a network that delays messages, and streams that only
// remember who opened them last. Time is simulated.
type world struct {
	rng    *rand.Rand
	now    time.Time
	nodes  []*node
	opener map[string]*node
	opens  int
	count  int
}

// A node acts on its roster as package cluster does.
type node struct {
	*Roster
	queues               map[string]Entry
	busyUntil            map[string]time.Time // opening or closing
	inbox                []letter
	nextBeat             time.Time
	frozen, cut, leaving bool
}

type letter struct {
	at   time.Time
	from string
	*Message
}

func newWorld(seed uint64) *world {
	return &world{rng: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1e9, 0), opener: make(map[string]*node)}
}

func names(n int) (queues []string) {
	for i := range n {
		queues = append(queues, fmt.Sprint("q", i))
	}
	return queues
}

func (w *world) start(queues []string) *node {
	w.count++
	n := &node{Roster: New(fmt.Sprint(w.rng.Uint32(), "-", w.count), w.now), queues: map[string]Entry{}, busyUntil: map[string]time.Time{}}
	for _, name := range queues {
		n.queues[name] = Entry{}
	}
	w.nodes = append(w.nodes, n)
	return n
}

func (w *world) kill(n *node) {
	w.nodes = slices.DeleteFunc(w.nodes, func(other *node) bool { return other == n })
}

func (w *world) delay() time.Time { return w.now.Add(time.Duration(w.rng.IntN(4)) * step) }

func (w *world) run(d time.Duration) {
	for end := w.now.Add(d); w.now.Before(end); w.now = w.now.Add(step) {
		for _, n := range slices.Clone(w.nodes) {
			if !n.frozen {
				w.turn(n)
			}
		}
	}
}

func (w *world) turn(n *node) {
	for ; len(n.inbox) > 0 && !n.inbox[0].at.After(w.now); n.inbox = n.inbox[1:] {
		n.Hear(w.now, n.inbox[0].from, n.inbox[0].Message)
	}
	report := func() { n.Update(Report{Joined: n.Joined(w.now), Leaving: n.leaving, Queues: maps.Clone(n.queues)}) }
	report()
	doubt, holds := n.Doubt(), false
	for _, name := range slices.Sorted(maps.Keys(n.queues)) {
		n.queues[name] = w.act(n, name, doubt)
		holds = holds || n.queues[name].Held
	}
	report()
	beat := !w.now.Before(n.nextBeat)
	if beat {
		n.nextBeat = w.now.Add(Interval)
	}
	w.broadcast(n, n.Speak(w.now, w.now, beat))
	if n.leaving && !holds {
		w.broadcast(n, &Message{Gone: true})
		w.kill(n)
	}
}

// act learns of being fenced out only when in doubt, like an owner that is idle.
func (w *world) act(n *node, name string, doubt bool) Entry {
	entry, busy := n.queues[name], w.now.Before(n.busyUntil[name])
	switch {
	case entry.Problem == "closing":
		if !busy {
			return Entry{}
		}
	case !entry.Held:
		if n.ShouldHold(name) {
			n.busyUntil[name] = w.delay()
			return Entry{Held: true}
		}
	case !n.ShouldHold(name), entry.Serving && doubt && w.opener[name] != n:
		n.busyUntil[name] = w.delay()
		return Entry{Held: true, Problem: "closing"}
	case !entry.Serving && !busy && !n.cut:
		w.opener[name] = n
		w.opens++
		return Entry{Held: true, Serving: true}
	}
	return entry
}

func (w *world) broadcast(from *node, m *Message) {
	for _, to := range w.nodes {
		if m != nil && !from.cut && !to.cut {
			to.inbox = append(to.inbox, letter{w.delay(), from.Self.ID, m})
		}
	}
}

// fault says what is wrong, unless each queue is held by one running node, which is not fenced out.
func (w *world) fault() error {
	holders := make(map[string]int)
	for _, n := range w.nodes {
		for name, entry := range n.queues {
			if n.frozen || n.cut {
				continue
			}
			if holders[name] += 0; entry.Held {
				holders[name]++
			}
			if entry.Held && (!entry.Serving || w.opener[name] != n) {
				return fmt.Errorf("%s is held in vain: %+v", name, entry)
			}
		}
	}
	for name, count := range holders {
		if count != 1 {
			return fmt.Errorf("%s has %d holders", name, count)
		}
	}
	return nil
}

func (n *node) load() (held int) {
	for _, entry := range n.queues {
		if entry.Held {
			held++
		}
	}
	return held
}

func (w *world) loads() (loads []int) {
	for _, n := range w.nodes {
		loads = append(loads, n.load())
	}
	return loads
}
