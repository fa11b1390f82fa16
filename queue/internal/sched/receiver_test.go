package sched

import (
	"cmp"
	"slices"
	"time"

	"github.com/sluice/sluice/queue"
)

// What a pusher reports for each kind of answer.
var (
	status200 = queue.Settlement{Outcome: queue.OutcomeDone, Downstream: queue.DownstreamUp}
	status500 = queue.Settlement{Outcome: queue.OutcomeRetry, Downstream: queue.DownstreamFailed}
	status502 = queue.Settlement{Outcome: queue.OutcomeRetry, Downstream: queue.DownstreamDown}
	refused   = queue.Settlement{Outcome: queue.OutcomeRelease, Downstream: queue.DownstreamDown}
)

// pushTimeout is how long a request hangs before it is reported as status500 is.
const pushTimeout = 25 * time.Second

// A pusher is a server whose jobs go to receivers, and whose budgets are a round trip away.
type pusher struct {
	*server
	// answer says what a job's receiver does with it, and how long that takes.
	answer func(Release) (queue.Settlement, time.Duration)
	// overUntil says until when a key is over its budget.
	overUntil func(key string) int64
	roundTrip time.Duration

	events           []event // by time
	asking, peeking  bool
	open, mostOpen   int
	succeeded, trips int
}

type event struct {
	at int64
	do func()
}

func (r *rig) push(answer func(Release) (queue.Settlement, time.Duration)) *pusher {
	p := &pusher{server: r.serve(1), answer: answer, roundTrip: 2 * ms}
	p.want, p.consume = 256, p.deliver
	p.s.CanPeek, p.s.AskAhead = true, 2*p.roundTrip
	return p
}

func (p *pusher) after(d time.Duration, do func()) {
	e := event{at: p.now + int64(d), do: do}
	i, _ := slices.BinarySearchFunc(p.events, e.at+1, func(e event, at int64) int { return cmp.Compare(e.at, at) })
	p.events = slices.Insert(p.events, i, e)
}

func (p *pusher) deliver(job Release) {
	st, takes := p.answer(job)
	p.open++
	p.mostOpen = max(p.mostOpen, p.open)
	p.after(takes, func() {
		if p.open--; st.Outcome == queue.OutcomeDone {
			p.succeeded++
		}
		p.settle(job, st)
	})
}

func (p *pusher) run(d time.Duration) {
	for end := p.now + int64(d); p.now < end; {
		for p.s.Advance(p.now); len(p.events) > 0 && p.events[0].at <= p.now; {
			e := p.events[0]
			p.events = p.events[1:]
			e.do()
		}
		next := min(p.step(), p.askBudgets(), p.peekBudgets(), end)
		if len(p.sending) > 0 {
			next = min(next, p.landsAt)
		}
		if len(p.events) > 0 {
			next = min(next, p.events[0].at)
		}
		p.now = max(next, p.now+1)
	}
	p.s.Advance(p.now)
}

func (p *pusher) askBudgets() int64 {
	if p.overUntil == nil || p.asking {
		return Never
	}
	asks, next := p.s.Asks(p.want)
	if len(asks) == 0 {
		return next
	}
	p.asking, p.trips = true, p.trips+1
	p.after(p.roundTrip, func() {
		for _, a := range asks {
			if until := p.overUntil(a.Key); until > p.now {
				p.s.Deny(a, until, false)
			} else {
				p.s.Grant(a, Grant{From: p.now, Until: p.now + int64(12*ms)})
			}
		}
		p.asking = false
	})
	return Never
}

func (p *pusher) peekBudgets() int64 {
	if p.overUntil == nil || p.peeking {
		return Never
	}
	peeks, next := p.s.Peeks()
	if len(peeks) == 0 {
		return next
	}
	p.peeking, p.trips = true, p.trips+1
	p.after(p.roundTrip, func() {
		opens := make([]int64, len(peeks))
		for i, peek := range peeks {
			opens[i] = p.overUntil(peek.Key)
		}
		p.s.Peeked(peeks, opens)
		p.peeking = false
	})
	return Never
}

// count returns the requests from the given time on whose key is, or is not, the given one.
func (p *pusher) count(from time.Duration, key string, is bool) (n int) {
	for _, d := range p.left {
		if d.at >= from && (d.key == key) == is {
			n++
		}
	}
	return n
}

func pushed(rate int64, perKey bool) queue.Config {
	cfg := config(rate)
	cfg.Delivery, cfg.MaxInFlight, cfg.Capacity = queue.DeliveryPush, 1000, 1_000_000
	if perKey {
		cfg.PerKey = new(queue.PerKey)
	}
	return cfg
}
