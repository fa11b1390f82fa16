package limiter

import (
	"reflect"
	"slices"
	"strings"
	"sync"
)

// watchers are those who wait for a budget, and want to know when a denial may no longer hold.
type watchers struct {
	mu   sync.Mutex // held while the functions run, so that none runs after its stop has returned
	next chan struct{}
	all  map[*func(limit string, key *string)]bool
}

// A change is a limit whose denials may no longer hold, for one key or, if that is nil, for any.
type change struct {
	limit string
	key   *string
}

// Changed returns a channel that is closed when [Limiter.Watch] would next report something.
func (l *Limiter) Changed() <-chan struct{} {
	w := &l.watchers
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.next == nil {
		w.next = make(chan struct{})
	}
	return w.next
}

// Watch calls changed when a budget is reset or its configuration changes, until
// stop is called. key is nil if any key may be concerned. changed must be quick,
// and must not call the limiter.
func (l *Limiter) Watch(changed func(limit string, key *string)) (stop func()) {
	w := &l.watchers
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.all == nil {
		w.all = map[*func(string, *string)]bool{}
	}
	w.all[&changed] = true
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(w.all, &changed)
	}
}

// Wake tells the queues that wait for these limits to ask again, for every key.
func (l *Limiter) Wake(limits ...string) {
	changes := make([]change, len(limits))
	for i, name := range limits {
		changes[i].limit = name
	}
	l.watchers.tell(changes)
}

func (w *watchers) tell(changes []change) {
	if len(changes) == 0 {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.next != nil {
		close(w.next)
		w.next = nil
	}
	for changed := range w.all {
		for _, c := range changes {
			(*changed)(c.limit, c.key)
		}
	}
}

// wakeAfterReset takes the key as the reset named it.
func (l *Limiter) wakeAfterReset(current limits, lim *limit, key string) {
	var changes []change
	switch masked := lim.masked(key); {
	case !lim.config.Budget:
	case lim.config.Mask == nil || key == "":
		changes = []change{{lim.name, &key}}
	case masked != key && !strings.HasPrefix(key, "["): // one credential, which a job may carry in either form
		changes = []change{{lim.name, &key}, {lim.name, &masked}}
	default: // there is no telling which keys of jobs have this masked form
		changes = []change{{limit: lim.name}}
	}
	for _, other := range current {
		if key == "" && other.pool == lim && other.config.Budget {
			changes = append(changes, change{limit: other.name})
		}
	}
	l.watchers.tell(changes)
}

// changedBudgets returns, in order, the budgets that may answer differently under next.
func changedBudgets(previous, next limits) (names []string) {
	same := func(a, b *limit) bool { return a == b || a != nil && b != nil && reflect.DeepEqual(a.config, b.config) }
	for name, lim := range next {
		old := previous[name]
		if (lim.config.Budget || old != nil && old.config.Budget) && (!same(old, lim) || !same(old.pool, lim.pool)) {
			names = append(names, name)
		}
	}
	for name, old := range previous {
		if next[name] == nil && old.config.Budget {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}
