package limitstore

import (
	"fmt"
	"math"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sluice/sluice/algorithms"
)

// A Quota caps the counters that a store keeps in memory. Until it is divided, they
// go to whoever comes first. Once it is, no limit can use up the room of the others:
//
//   - A quarter of the cap is reserved, in equal parts for each limit.
//   - The rest is common. A limit may take more of it while it holds less than twice
//     what is still free. So a flood stops at two thirds of what it found free, and
//     leaves room for every limit that holds less than it does.
//   - A sole limit may take all but a hundredth, which stays for those added later.
//
// It is safe for concurrent use.
type Quota struct {
	max     int64
	total   atomic.Int64
	divided atomic.Bool

	mu       sync.Mutex
	accounts []account // by Account
	byName   map[string]Account
	common   int64 // the size of the common part
	borrowed int64 // what the accounts hold beyond their reserves
}

// An Account stands for the limit that holds a counter. The zero Account has no
// reserve. It is shared by the names that Divide was not given, or had no number left for.
type Account uint16

type account struct{ held, reserve int64 }

func (a account) borrowed() int64 { return max(0, a.held-a.reserve) }

// NewQuota returns a quota of so many counters.
func NewQuota(counters int) *Quota { return &Quota{max: int64(counters), accounts: make([]account, 1)} }

// Max returns the cap.
func (q *Quota) Max() int { return int(q.max) }

// Len returns the number of counters held.
func (q *Quota) Len() int { return int(min(q.total.Load(), q.max)) }

// Held returns the number of counters that a limit of a divided quota holds.
func (q *Quota) Held(limit string) int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return int(q.accounts[q.byName[limit]].held)
}

// Divide names the limits. Call it before the first Take, and whenever they change.
// No counter is dropped for it.
func (q *Quota) Divide(limits []string) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.divided.Store(true)
	byName, inUse := make(map[string]Account, len(limits)), make([]bool, len(q.accounts))
	for name, a := range q.byName {
		q.accounts[a].reserve = 0
		if q.accounts[a].held > 0 { // it keeps its number until its counters are gone
			byName[name], inUse[a] = a, true
		}
	}
	reserve := q.max / int64(4*max(1, len(limits)))
	q.common = q.max - reserve*int64(len(limits))
	if len(limits) == 1 {
		reserve, q.common = q.max-q.max/100, 0
	}
	next := 1
	for _, name := range limits {
		if byName[name] == 0 {
			for next < len(inUse) && inUse[next] {
				next++
			}
			if next > math.MaxUint16 {
				continue
			}
			if next == len(q.accounts) {
				q.accounts = append(q.accounts, account{})
			}
			byName[name] = Account(next)
			next++
		}
		q.accounts[byName[name]].reserve = reserve
	}
	q.byName, q.borrowed = byName, 0
	for _, a := range q.accounts {
		q.borrowed += a.borrowed()
	}
}

// LimitOf returns the limit to which a counter's name belongs: all of it up to any slash.
func LimitOf(name string) string {
	limit, _, _ := strings.Cut(name, "/")
	return limit
}

// Take reserves room for a counter of that name, and reports whether there was any.
func (q *Quota) Take(name string) (_ Account, ok bool) {
	if !q.divided.Load() {
		return 0, q.takeFromTotal()
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	number := q.byName[LimitOf(name)]
	a := &q.accounts[number]
	borrows := a.held >= a.reserve
	if borrows && a.borrowed() >= 2*(q.common-q.borrowed) {
		return 0, false
	}
	ok = q.takeFromTotal()
	if ok {
		a.held++
		if borrows {
			q.borrowed++
		}
	}
	return number, ok
}

func (q *Quota) takeFromTotal() bool {
	total := q.total.Add(1)
	if total > q.max {
		q.total.Add(-1)
	}
	return total <= q.max
}

// Release gives back the room of one counter.
func (q *Quota) Release(number Account) {
	q.total.Add(-1)
	if !q.divided.Load() {
		return
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	a := &q.accounts[number]
	if a.held > a.reserve {
		q.borrowed--
	}
	a.held--
}

// A FullError is an [algorithms.ErrFull] that says which counter found no room.
type FullError struct {
	Name, Key string
	Held, Max int // counters, of all limits together
}

func (e *FullError) Error() string {
	if e.Held < e.Max {
		return fmt.Sprintf("%v: the limit %s holds its share of the %d keys", algorithms.ErrFull, LimitOf(e.Name), e.Max)
	}
	return fmt.Sprintf("%v: %d keys are in use", algorithms.ErrFull, e.Max)
}

func (e *FullError) Unwrap() error { return algorithms.ErrFull }

// Full returns the error for a counter that Take refused.
func (q *Quota) Full(name, key string) error {
	return &FullError{Name: name, Key: key, Held: q.Len(), Max: q.Max()}
}
