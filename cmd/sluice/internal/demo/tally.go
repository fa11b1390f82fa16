package demo

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/sluice/sluice/queue"
)

// history is how many seconds are remembered: enough for a wide terminal.
const history = 256

// A flow counts jobs going in and coming out. Retries are releases too.
type flow struct{ arrived, released int }

// figures are what the producer and the consumer have seen.
type figures struct {
	now     int // the second under way, from 0
	seconds [history]flow
	total   flow
	peak    flow // in one second

	tenants [len(tenants)]flow
	waits   [len(tenants)]time.Duration // of each tenant's latest job

	refused, allowed, denied int
}

// A tally gathers figures from several goroutines.
type tally struct {
	began time.Time
	mu    sync.Mutex
	f     figures
}

func newTally(began time.Time) *tally { return &tally{began: began} }

func (t *tally) advance(now time.Time) {
	for t.f.now < int(now.Sub(t.began)/time.Second) {
		t.f.now++
		t.f.seconds[t.f.now%history] = flow{}
	}
}

// add returns the index of the key's tenant, or -1 for a key that a visitor sent.
func (t *tally) add(now time.Time, key string, more flow) int {
	t.advance(now)
	second := &t.f.seconds[t.f.now%history]
	flows := []*flow{second, &t.f.total}
	i := slices.IndexFunc(tenants[:], func(t tenant) bool { return t.name == key })
	if i >= 0 {
		flows = append(flows, &t.f.tenants[i])
	}
	for _, f := range flows {
		f.arrived, f.released = f.arrived+more.arrived, f.released+more.released
	}
	t.f.peak = flow{max(t.f.peak.arrived, second.arrived), max(t.f.peak.released, second.released)}
	return i
}

func (t *tally) arrive(now time.Time, key string, accepted bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.add(now, key, flow{arrived: 1}); !accepted {
		t.f.refused++
	}
}

func (t *tally) release(now time.Time, job *queue.Job) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if i := t.add(now, job.Key, flow{released: 1}); i >= 0 && job.Attempt == 1 {
		t.f.waits[i] = now.Sub(job.CreatedAt)
	}
}

func (t *tally) check(allowed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if allowed {
		t.f.allowed++
	} else {
		t.f.denied++
	}
}

func (t *tally) snapshot(now time.Time) *figures {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.advance(now)
	return new(t.f)
}

// at returns the flow in a second, which is none before the start.
func (f *figures) at(second int) flow {
	if second < 0 || second <= f.now-history {
		return flow{}
	}
	return f.seconds[second%history]
}

func (f *figures) summary() string {
	return fmt.Sprintf("%d jobs arrived, up to %d in a second; %d were refused.\n%d were released, up to %d in a second.\nThe limit allowed %d checks and denied %d.",
		f.total.arrived, f.peak.arrived, f.refused, f.total.released, f.peak.released, f.allowed, f.denied)
}
