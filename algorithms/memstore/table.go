package memstore

import (
	"math"
	"math/bits"
	"sync/atomic"

	"github.com/sluice/sluice/algorithms/internal/meter"
	"github.com/sluice/sluice/internal/limitstore"
)

// An id stands for a counter: 128 bits of hashes under secret seeds. lo is
// never 0. It orders a shard's table, and its lowest bits choose the shard.
type id struct{ hi, lo uint64 }

// An entry is 64 bytes, one cache line. The zero entry is a gap in a table.
type entry struct {
	id id
	// expiry holds, in its low expiryBits, the instant from which the state is as good
	// as none, in Unix milliseconds. The bits above are the entry's account.
	expiry int64
	state  meter.State
}

const (
	expiryBits = 48
	expiryMask = 1<<expiryBits - 1
)

func newEntry(k id, account limitstore.Account, expiry int64, state meter.State) entry {
	e := entry{id: k, expiry: int64(account) << expiryBits, state: state}
	e.expireAt(expiry)
	return e
}

func (e *entry) account() limitstore.Account { return limitstore.Account(e.expiry >> expiryBits) }

func (e *entry) expires() int64 { return e.expiry & expiryMask }

// expireAt takes an instant in microseconds, and rounds it up.
func (e *entry) expireAt(instant int64) {
	e.expiry = e.expiry&^expiryMask | min(max(0, (instant+999)/1000), expiryMask)
}

func (e *entry) isGap() bool { return e.id.lo == 0 }

const (
	// A table of fewer entries than this is kept half empty, so that it seldom grows.
	smallTable = 512
	// spill is the room after the last home, for the entries pushed past it.
	spill = 32
)

// A table is an ordered hash table (Amble and Knuth, 1974). The entries lie in
// the order of their ids, each at its home or after it with no gap between.
// There is no index, so a lookup waits for memory once, and then reads on. That
// wait is most of the time of a check in a large store.
type table struct {
	entries []entry // the last is always a gap
	homes   int     // how many of the entries are some id's home
	size    int
	soonest int64             // no entry expires before this
	quota   *limitstore.Quota // if set, it gets back the room of each entry that goes

	lockless atomic.Pointer[[]entry] // entries[:homes], for expect
}

// homesFor keeps a large table over four fifths full, at under 80 bytes an entry.
func homesFor(size int) int {
	if size < smallTable {
		return 2*size + spill
	}
	return size + size*2/9
}

// home rises with the id.
func (t *table) home(k id) int { return k.among(t.homes) }

func (k id) among(homes int) int {
	home, _ := bits.Mul64(k.lo, uint64(homes))
	return int(home)
}

// expect begins a lookup's wait for memory. It reads no entry, so it needs no lock.
func (t *table) expect(k id) {
	if homes := t.lockless.Load(); homes != nil {
		prefetch(&(*homes)[k.among(len(*homes))])
	}
}

func (t *table) setEntries(entries []entry) {
	t.entries = entries
	t.lockless.Store(new(entries[:t.homes]))
}

// find returns the entry of k, valid until the table next gains or loses one, or nil.
func (t *table) find(k id) *entry {
	if t.size > 0 {
		if e := &t.entries[t.seek(k)]; e.id == k {
			return e
		}
	}
	return nil
}

// seek returns where k is, or where it belongs.
func (t *table) seek(k id) int {
	for i := t.home(k); ; i++ {
		if e := &t.entries[i]; e.id == k || e.id.lo > k.lo || e.isGap() {
			return i
		}
	}
}

// insert adds an entry whose id is not in the table.
func (t *table) insert(e entry) {
	if t.size >= t.homes-t.homes/10 { // beyond nine tenths, the runs between gaps grow long
		t.resize()
	}
	at := t.seek(e.id)
	gap := at
	for !t.entries[gap].isGap() {
		gap++
	}
	copy(t.entries[at+1:gap+1], t.entries[at:gap])
	t.entries[at] = e
	t.keepGapAfter(gap)
	t.size++
	t.soonest = min(t.soonest, e.expires())
}

func (t *table) keepGapAfter(i int) {
	if i == len(t.entries)-1 {
		t.setEntries(append(make([]entry, 0, i+1+spill), t.entries...)[:i+1+spill])
	}
}

// resize fits the table to its size.
func (t *table) resize() {
	old, next := t.entries, 0
	t.homes = homesFor(t.size)
	t.setEntries(make([]entry, t.homes+spill))
	for i := range old {
		if e := &old[i]; !e.isGap() {
			at := max(next, t.home(e.id))
			t.entries[at], next = *e, at+1
			t.keepGapAfter(at)
		}
	}
}

// remove deletes the entry of k, and reports whether there was one.
func (t *table) remove(k id) bool {
	e := t.find(k)
	if e == nil {
		return false
	}
	t.release(e)
	t.unlink(k)
	return true
}

// unlink takes out the entry of k, which is there, and leaves its room taken.
func (t *table) unlink(k id) {
	i := t.seek(k)
	for ; !t.entries[i+1].isGap() && t.home(t.entries[i+1].id) <= i; i++ {
		t.entries[i] = t.entries[i+1]
	}
	t.entries[i] = entry{}
	t.size--
}

func (t *table) release(e *entry) {
	if t.quota != nil {
		t.quota.Release(e.account())
	}
}

// sweep removes what has expired by a Unix millisecond, and returns how many went. It gives
// back the room that the sweep before it freed, if that has not been needed since.
func (t *table) sweep(now int64) int {
	if t.homes > 2*homesFor(t.size) {
		t.resize()
	}
	if now < t.soonest {
		return 0
	}
	before, next := t.size, 0
	t.soonest = math.MaxInt64
	for i := range t.entries {
		switch e := &t.entries[i]; {
		case e.isGap():
		case e.expires() <= now:
			t.release(e)
			*e = entry{}
			t.size--
		default:
			t.soonest = min(t.soonest, e.expires())
			at := max(next, t.home(e.id))
			if next = at + 1; at < i {
				t.entries[at], *e = *e, entry{}
			}
		}
	}
	return before - t.size
}
