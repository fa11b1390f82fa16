package roster

import (
	"slices"
	"testing"
	"time"
)

// settled returns a world of three nodes with four queues each.
func settled(t *testing.T, seed uint64) *world {
	t.Helper()
	w := newWorld(seed)
	for range 3 {
		w.start(names(12))
	}
	w.want(t, 2*time.Second, 12, 4, 4, 4)
	return w
}

// want runs the world, and checks that every queue is served, how many were opened, and the nodes' loads.
func (w *world) want(t *testing.T, within time.Duration, opens int, loads ...int) {
	t.Helper()
	before := w.opens
	w.run(within)
	if err := w.fault(); err != nil || w.opens-before != opens || !slices.Equal(w.loads(), loads) {
		t.Fatalf("after %v: fault %v, %d opened, loads %v; want %d opened, loads %v", within, err, w.opens-before, w.loads(), opens, loads)
	}
}

func TestOnlyTheQueuesThatMustMoveDo(t *testing.T) {
	for seed := range uint64(10) {
		w := settled(t, seed)
		w.start(names(12))
		w.want(t, 2*time.Second, 3, 3, 3, 3, 3)
		w.nodes[0].leaving = true
		w.want(t, 400*time.Millisecond, 3, 4, 4, 4)
		w.kill(w.nodes[0])
		if w.run(2 * time.Second); w.fault() == nil {
			t.Fatal("a node was given up after two seconds")
		}
		w.want(t, 2*time.Second, 4, 6, 6)
	}
}

func TestANodeThatWasAwayJoinsAfresh(t *testing.T) {
	for name, away := range map[string]func(*node, bool){
		"frozen":  func(n *node, is bool) { n.frozen = is },
		"cut off": func(n *node, is bool) { n.cut = is },
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(10) {
				w := newWorld(seed)
				w.start(names(1))
				w.want(t, 2*time.Second, 1, 1)
				w.start(names(1))
				w.want(t, 2*time.Second, 0, 1, 0)

				away(w.nodes[0], true)
				w.run(2 * time.Second)
				away(w.nodes[0], false)
				w.want(t, 2*time.Second, 0, 1, 0) // too short to matter

				away(w.nodes[0], true)
				w.run(10 * time.Second)
				if w.opener["q0"] != w.nodes[1] {
					t.Fatal("the queue was not taken over")
				}
				away(w.nodes[0], false)
				w.want(t, 5*time.Second, 0, 0, 1)
			}
		})
	}
}

func TestWhileNATSIsDownNobodyIsGivenUp(t *testing.T) {
	w := settled(t, 1)
	for _, n := range w.nodes {
		n.cut = true
	}
	w.run(time.Minute)
	for _, n := range w.nodes {
		if n.cut = false; len(n.Others) != 2 {
			t.Errorf("a node that heard nothing knows %d others", len(n.Others))
		}
	}
	w.want(t, 2*time.Second, 12, 4, 4, 4)
}

func TestTheLastNodeKeepsItsQueuesAsItLeaves(t *testing.T) {
	w := newWorld(1)
	w.start(names(2))
	w.want(t, time.Second, 2, 2)
	w.nodes[0].leaving = true
	w.want(t, time.Second, 0, 2)
}

func TestAMembersClockIsNeverAhead(t *testing.T) {
	start := time.Unix(1e9, 0)
	r := New("a", start)
	r.Hear(start.Add(time.Second), "b", &Message{Wall: start.Add(time.Hour).UnixNano(), Revision: 1, Report: new(Report)})
	if got := r.Others["b"].Clock(start.Add(3 * time.Second)).Sub(start); got != time.Hour+2*time.Second {
		t.Errorf("got %v", got)
	}
}

func TestAnyHistoryComesToRest(t *testing.T) {
	for seed := range uint64(60) {
		w, all, same := newWorld(seed), names(1+int(seed%9)), seed%2 == 0
		for range 20 {
			w.disturb(all, same)
			w.run(time.Duration(w.rng.IntN(1<<w.rng.IntN(9))) * step)
		}
		for _, n := range w.nodes {
			n.frozen, n.cut = false, false
		}
		w.start(all)
		w.run(7 * time.Second)
		opens := w.opens
		w.run(3 * time.Second)
		loads := w.loads()
		if err := w.fault(); err != nil || w.opens != opens || same && slices.Max(loads)-slices.Min(loads) > 1 {
			t.Fatalf("seed %d: fault %v, %d more opened, loads %v", seed, err, w.opens-opens, loads)
		}
	}
}

func (w *world) disturb(all []string, same bool) {
	if len(w.nodes) < 2 || len(w.nodes) < 5 && w.rng.IntN(3) == 0 {
		w.start(slices.DeleteFunc(slices.Clone(all), func(string) bool { return !same && w.rng.IntN(3) == 0 }))
		return
	}
	switch n := w.nodes[w.rng.IntN(len(w.nodes))]; w.rng.IntN(6) {
	case 0:
		w.kill(n)
	case 1:
		n.leaving = true
	case 2, 3:
		n.frozen = !n.frozen
	default:
		n.cut = !n.cut
	}
}

// Nodes of different releases must agree.
func TestScoresAreFixed(t *testing.T) {
	if got := score("orders", "NODE"); got != 10430035788690451369 {
		t.Errorf("got %d", got)
	}
}
