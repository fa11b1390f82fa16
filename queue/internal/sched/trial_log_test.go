package sched

import (
	"slices"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

// A checkpoint is the model and the scheduler at the end of a frame.
type checkpoint struct {
	snapshot
	model *model
}

func (tr *trial) checkpoint() checkpoint {
	return checkpoint{snapshot: tr.s.snapshot(tr.now), model: tr.m.clone()}
}

// append begins an append or ends the one under way. What is stored must then
// read back as the state that the scheduler had when the append began.
func (tr *trial) append() {
	if len(tr.sending) == 0 {
		if tr.send(); len(tr.sending) > 0 {
			tr.sent = tr.checkpoint()
		}
		return
	}
	for i, f := range tr.sending {
		_, err := tr.follower.Restore(f)
		tr.must(err)
		if i < len(tr.sending)-1 && tr.oneIn(4) {
			tr.tear(tr.sending[:i+1])
		}
	}
	tr.land(len(tr.sending))
	tr.safe = tr.sent
	tr.must(tr.safe.differs(tr.follower))
}

func (tr *trial) storeAll() {
	for len(tr.sending) > 0 || tr.log.Pending() > 0 {
		tr.append()
	}
}

// tear tries a log that ends in the middle of a command. Each job that is there
// both before and after must be there too, and none may have come back to life.
func (tr *trial) tear(landed []record.Frame) {
	s, _ := tr.takeOver(slices.Concat(tr.stored, landed))
	tr.must(s.audit())
	for _, before := range tr.safe.model.jobs {
		if tr.sent.model.job(before.seq) == nil {
			continue
		}
		v, err := s.View(before.seq)
		if err != nil || before.gone() && v.State != before.state {
			tr.t.Fatalf("job %d was %v, and in a torn log is %v: %v", before.seq, before.state, v.State, err)
		}
	}
}

// cleaning is a step of cleaning that is under way, between other commands.
type cleaning struct {
	unread     []uint64
	end, floor uint64
	purgeAfter uint64 // the frame that holds the floor
}

func (tr *trial) cleanSome() {
	switch c := &tr.cleaning; {
	case c.end == 0:
		c.unread, c.end = tr.s.Oldest()
		if tr.oneIn(2) {
			c.unread = c.unread[:tr.IntN(len(c.unread)+1)] // as a log too long for one step would
		}
	case len(c.unread) > 0:
		n := min(len(c.unread), 1+tr.IntN(30))
		tr.evacuate(c.unread[:n])
		c.unread = c.unread[n:]
	case c.floor == 0:
		c.floor = tr.s.RaiseFloor(c.end)
		c.purgeAfter = tr.log.Last()
	case tr.stored[len(tr.stored)-1].Seq >= c.purgeAfter:
		tr.purge(c.floor)
		tr.must(tr.safe.differs(tr.restore(tr.stored)))
		*c = cleaning{}
	}
}

func (tr *trial) stop() {
	if tr.oneIn(3) {
		tr.s.Close()
		tr.storeAll()
		tr.resume(false)
		return
	}
	tr.crash()
}

func (tr *trial) crash() { tr.resume(true) }

// resume starts a new owner on what is stored, and takes the model back to that.
func (tr *trial) resume(crashed bool) {
	tr.must(tr.safe.differs(tr.restore(tr.stored)))
	before, stopped := tr.m, tr.now
	tr.now += int64(oneOf(tr.dice, 0, 0, 20*ms, 2*time.Second))
	tr.restart()
	tr.granter = granter{}
	tr.s.OnEnd, tr.cleaning, tr.m = tr.ended, cleaning{}, tr.safe.model.clone()
	tr.meterAfresh(before)
	tr.s.CanPeek, tr.s.AskAhead = tr.oneIn(2), oneOf(tr.dice, 0, 4*ms)
	tr.m.pass(tr.now)
	for i := range tr.m.jobs {
		j := &tr.m.jobs[i]
		v := tr.view(j.seq)
		if crashed && j.waits() && v.State == queue.Active && v.At <= stopped+int64(tr.horizon()+tr.cfg.Lease) {
			tr.m.lease(j, v.Lease, v.At)
		}
		j.unsure = j.unsure || crashed && j.state == queue.Active
	}
	// A lease that a consumer holds is never given out a second time.
	for _, r := range tr.leases {
		if j := tr.m.job(r.Seq); j != nil && tr.view(r.Seq).Lease < r.Lease {
			tr.t.Fatalf("job %d left with lease %d, which the log does not show", r.Seq, r.Lease)
		}
	}
	tr.compare()
	tr.storeAll()
	tr.advance(tr.now)
}
