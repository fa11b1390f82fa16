package sched

import (
	"fmt"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

// A trouble is what is wrong with a key.
type trouble int

const (
	answers500 trouble = iota
	answers502
	refusesConnections
	hangs
	isOverBudget
	troubles
)

// A neighbourhood is a healthy key, and the keys in trouble beside it.
type neighbourhood struct {
	cfg      queue.Config
	troubled map[string]trouble
	keys     []string      // those of troubled, in the order in which their jobs come
	backlog  int           // of each
	latency  time.Duration // of any answer
	// The healthy key's jobs come at these times, counted from when the trouble is known.
	arrivals []time.Duration
	known    time.Duration
}

const observed = 12 * time.Second

func (d dice) neighbourhood() neighbourhood {
	rate := oneOf[int64](d, 50, 200, 1000)
	n := neighbourhood{cfg: pushed(rate, true), troubled: make(map[string]trouble), latency: oneOf(d, ms, 10*ms, 40*ms)}
	n.cfg.MaxInFlight, n.cfg.Burst = oneOf(d, 200, 1000), oneOf(d, 1, 1, 20)
	n.cfg.PerKey.Rate = oneOf(d, perSecond(rate), perSecond(rate/2), perSecond(rate/5))
	n.cfg.PerKey.Ordered = d.oneIn(8)
	count, usual, hanging := oneOf(d, 1, 2, 15, 16, 17, 100, 1500), trouble(d.IntN(int(troubles))), 0
	n.backlog = min(oneOf(d, 1, 5, 2000), 6000/count)
	for i := range count {
		kind := oneOf(d, usual, usual, usual, trouble(d.IntN(int(troubles))))
		switch {
		case kind == hangs && hanging+1 >= n.cfg.MaxInFlight/10:
			kind = answers502
		case kind == hangs:
			hanging++
		case kind == isOverBudget:
			n.cfg.Budgets = []queue.Budget{{Limit: "partner", PerKey: true}}
		}
		n.keys = append(n.keys, fmt.Sprint("troubled ", i))
		n.troubled[n.keys[i]] = kind
	}
	// By then each key has been tried, and those that hang have taken all the places that they can.
	n.known = time.Second + time.Duration(count+n.cfg.MaxInFlight)*time.Second/time.Duration(rate)*5
	gap := time.Second / time.Duration(n.cfg.PerKey.Rate.N) * oneOf[time.Duration](d, 3, 10, 100)
	if n.cfg.PerKey.Ordered {
		gap += 3 * n.latency
	}
	for at := d.upTo(time.Second); at < observed-time.Second; at += gap/2 + d.upTo(gap) {
		n.arrivals = append(n.arrivals, at)
	}
	return n
}

// start runs the queue until the trouble is known. It lasts until the given time.
func (n *neighbourhood) start(t *testing.T, troubled []string, until time.Duration) *pusher {
	r := newRig(t, n.cfg)
	for _, key := range troubled {
		r.submit(n.backlog, queue.Submission{Key: key})
	}
	p := r.push(func(job Release) (queue.Settlement, time.Duration) {
		switch kind, is := n.troubled[job.Key]; {
		case !is || kind == isOverBudget || r.elapsed() >= until:
			return status200, n.latency
		case kind == hangs:
			return status500, pushTimeout
		default:
			return [...]queue.Settlement{status500, status502, refused}[kind], n.latency
		}
	})
	if n.cfg.Budgets != nil {
		p.overUntil = func(key string) int64 {
			if n.troubled[key] == isOverBudget {
				return min(origin+int64(until), r.now+int64(3*time.Second)) // others use up what comes free
			}
			return 0
		}
	}
	p.run(n.known)
	return p
}

// waits returns how long each of the healthy key's jobs waited.
func (n *neighbourhood) waits(t *testing.T, troubled []string) (waits []time.Duration) {
	p := n.start(t, troubled, time.Hour)
	for _, at := range n.arrivals {
		p.after(at, func() { p.submit(1, queue.Submission{Key: "healthy"}) })
	}
	p.run(observed)
	for i, d := range p.leftOf("healthy") {
		waits = append(waits, d.at-n.known-n.arrivals[i])
	}
	if p.mostOpen > n.cfg.MaxInFlight {
		t.Errorf("%d requests were open at once", p.mostOpen)
	}
	return waits
}

// This is the third promise. A job cannot take back a slot of the pace that has
// just been used, and its plan may meet an append or an ask that is under way.
func TestKeysInTroubleDelayNoHealthyKey(t *testing.T) {
	seeds(t, 40, func(t *testing.T, d dice) {
		n := d.neighbourhood()
		alone, beside := n.waits(t, nil), n.waits(t, n.keys)
		if len(alone) != len(n.arrivals) || len(beside) != len(alone) {
			t.Fatalf("of %d jobs, %d left alone and %d beside %d keys in trouble", len(n.arrivals), len(alone), len(beside), len(n.keys))
		}
		slack := 2*time.Second/time.Duration(n.cfg.Rate.N) + 6*ms
		for i := range alone {
			if beside[i] > alone[i]+slack {
				t.Fatalf("job %d waited %v alone, and %v beside %d keys in trouble", i, alone[i], beside[i], len(n.keys))
			}
		}
	})
}

func TestFailingKeysTakeATenthOfThePaceAtMost(t *testing.T) {
	seeds(t, 20, func(t *testing.T, d dice) {
		n := d.neighbourhood()
		n.cfg.PerKey.Ordered = false
		for key, kind := range n.troubled {
			if kind == hangs {
				n.troubled[key] = answers500 // until its first timeout, a key that hangs is not known to fail
			}
		}
		p := n.start(t, n.keys, time.Hour)
		p.submit(15_000, queue.Submission{Key: "healthy"})
		p.run(observed + time.Second)
		pace, own := float64(n.cfg.Rate.N)*observed.Seconds(), float64(n.cfg.PerKey.Rate.N)*observed.Seconds()
		healthy, others := p.count(n.known+time.Second, "healthy", true), p.count(n.known+time.Second, "healthy", false)
		if float64(others) > pace/10 || float64(healthy) < 0.99*min(own, 0.9*pace) {
			t.Fatalf("the healthy key got %d of %v, and %d keys in trouble got %d of %v", healthy, own, len(n.keys), others, pace)
		}
	})
}

func TestKeysThatRecoverLoseNoJobAndDrain(t *testing.T) {
	seeds(t, 20, func(t *testing.T, d dice) {
		n := d.neighbourhood()
		n.cfg.Retry.Attempts, n.backlog = 100, min(n.backlog, 200)
		n.cfg.Retry.MaxBackoff = 5 * time.Second
		jobs := len(n.keys) * n.backlog
		p := n.start(t, n.keys, n.known)
		each := max(time.Second/time.Duration(n.cfg.PerKey.Rate.N), n.latency+8*ms)
		p.run(pushTimeout + 25*time.Second + time.Duration(jobs)*time.Second/time.Duration(n.cfg.Rate.N) + time.Duration(n.backlog)*each)
		if p.succeeded != jobs {
			t.Fatalf("%d of %d jobs are done, and the queue is %+v", p.succeeded, jobs, p.s.Status(true))
		}
		p.must(p.s.audit())
	})
}
