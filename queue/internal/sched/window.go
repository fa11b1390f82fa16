package sched

import (
	"cmp"
	"slices"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
)

// Nothing tells a receiver that hangs from one that is about to answer, so places
// in flight are given out on evidence. While half of them are free, any key may
// take one. After that a key may fill only its window, which each answer widens
// by one, as in TCP's slow start, and a little more while there is room. A key
// that hangs gets no answers, so of the last tenth it takes one place at most.
// One that answers some requests and hangs on others is kept out of that too.
const (
	// A key may go past its window by one in slackShare of the free places, leaving out the last tenth.
	slackShare = 4
	// A window that is not being filled narrows by this much with each answer.
	windowDecay = 0.25
	// A request lags once it has taken half as long again as is usual for its key, and this much more.
	lagMargin = int64(10 * time.Millisecond)
)

// A window is what a key's open requests have shown. A key has one only where
// [Scheduler.windowed] holds, and only while it has jobs waiting or in flight.
type window struct {
	size   float64
	usual  int64     // a moving average of the time to an answer
	fullAt int64     // when the key last had to wait for a place
	open   []request // oldest first
}

type request struct {
	job    ordered.Slot
	sentAt int64
}

func (s *Scheduler) windowed() bool {
	return s.cfg.Delivery == queue.DeliveryPush && s.cfg.PerKey != nil
}

func (s *Scheduler) halfFull() bool { return 2*s.tally.inFlight() >= s.limits.maxInFlight }

// crowdedOut reports whether the places that are left are for other keys than k.
func (s *Scheduler) crowdedOut(k *key) bool {
	switch n := k.inFlight(); {
	case n == 0 || !s.halfFull():
		return false
	case k.failing():
		return true
	case !s.windowed():
		return false
	default:
		spare := s.limits.maxInFlight*9/10 - s.tally.inFlight()
		w := cmp.Or(k.window, &window{})
		return float64(n) >= w.size+float64(max(0, spare)/slackShare) || spare <= 0 && w.lags(s.now)
	}
}

// lags reports whether a quarter of the open requests lag.
func (w *window) lags(now int64) bool {
	return len(w.open) > 0 && now-w.open[len(w.open)/4].sentAt > w.usual*3/2+lagMargin
}

// openRequest notes that j has been handed over.
func (s *Scheduler) openRequest(k *key, j *job) {
	if !s.windowed() {
		return
	}
	if k.window == nil {
		k.window = new(window)
	}
	k.window.open = append(k.window.open, request{job: j.slot, sentAt: s.now})
}

// find returns the place of j among the open requests, or -1.
func (w *window) find(j *job) int {
	if w == nil {
		return -1
	}
	return slices.IndexFunc(w.open, func(r request) bool { return r.job == j.slot })
}

// closeRequest forgets a job that is no longer active.
func (w *window) closeRequest(j *job) {
	if i := w.find(j); i == 0 {
		w.open = w.open[1:]
	} else if i > 0 {
		w.open = slices.Delete(w.open, i, i+1)
	}
}

// widenWindow takes in the answer to j.
func (s *Scheduler) widenWindow(k *key, j *job) {
	w := k.window
	i := w.find(j)
	if i < 0 {
		return
	}
	if took := s.now - w.open[i].sentAt; w.usual == 0 {
		w.usual = took
	} else {
		w.usual += (took - w.usual) / 8
	}
	if open := float64(k.inFlight()); w.open[i].sentAt <= w.fullAt && !w.lags(s.now) {
		w.size = max(w.size, open) + 1
	} else {
		w.size = max(w.size-windowDecay, open+1)
	}
}
