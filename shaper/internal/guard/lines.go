package guard

import (
	"cmp"
	"slices"
	"sync"

	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/route"
)

// lines keeps each held request in the line of the counter that it waits for.
// So requests share a counter in order of arrival, whatever their routes, and
// one that waits for its own key's limit holds up no other key.
type lines struct {
	mu       sync.Mutex
	arrivals uint64
	waiting  map[route.Counter][]*waiter // by arrival; none is empty
	onRoute  map[string]int
	ofClient map[client]int
}

// A client is a route and the first key of a request on it that is not empty.
type client struct {
	route, key string
}

func (w *waiter) client() client {
	c := client{route: w.entry.Name}
	for _, counter := range w.counters {
		c.key = cmp.Or(c.key, counter.Key)
	}
	return c
}

func newLines() *lines {
	return &lines{waiting: map[route.Counter][]*waiter{}, onRoute: map[string]int{}, ofClient: map[client]int{}}
}

func (l *lines) heldOn(routeName string) int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.onRoute[routeName]
}

func (l *lines) anyOn(counters []route.Counter) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.ContainsFunc(counters, func(c route.Counter) bool { return l.waiting[c] != nil })
}

// enter gives a request its room and its place in the order, or refuses it.
func (l *lines) enter(w *waiter) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	c, most := w.client(), w.entry.MaxHeld
	switch {
	case l.onRoute[c.route] >= most:
		return queue.ErrRateLimited.Withf("over the limit, and the route holds its max_held of %d requests", most)
	case c.key != "" && l.ofClient[c] >= (most+1)/2:
		return queue.ErrRateLimited.Withf("over the limit, and this key has half of the route's max_held of %d requests", most)
	}
	l.onRoute[c.route]++
	l.ofClient[c]++
	l.arrivals++
	w.arrival, w.moved = l.arrivals, make(chan struct{}, 1)
	return nil
}

// join moves a waiter to the line of the counter that it awaits. One that has
// not asked yet joins the longest line among its counters.
func (l *lines) join(w *waiter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	counter := w.awaited
	if counter == nil {
		counter = new(slices.MaxFunc(w.counters, func(a, b route.Counter) int { return len(l.waiting[a]) - len(l.waiting[b]) }))
	}
	if w.line != nil && *w.line == *counter {
		return
	}
	l.remove(w)
	w.line = counter
	l.waiting[*counter] = slices.Insert(l.waiting[*counter], l.place(w), w)
}

func (l *lines) isFirst(w *waiter) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.waiting[*w.line][0] == w
}

// leave undoes enter and join.
func (l *lines) leave(w *waiter) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.remove(w)
	c := w.client()
	countDown(l.onRoute, c.route)
	countDown(l.ofClient, c)
}

func (l *lines) place(w *waiter) int {
	i, _ := slices.BinarySearchFunc(l.waiting[*w.line], w, func(a, b *waiter) int { return cmp.Compare(a.arrival, b.arrival) })
	return i
}

func (l *lines) remove(w *waiter) {
	if w.line == nil {
		return
	}
	i := l.place(w)
	rest := slices.Delete(l.waiting[*w.line], i, i+1)
	if len(rest) == 0 {
		delete(l.waiting, *w.line)
		return
	}
	l.waiting[*w.line] = rest
	wake.Nudge(rest[0].moved)
}

func countDown[K comparable](counts map[K]int, key K) {
	if counts[key]--; counts[key] == 0 {
		delete(counts, key)
	}
}
