package sched

import (
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
	"github.com/sluice/sluice/queue/internal/record"
)

// retry.give_up_after runs on a clock that stops for pauses, so a pause need
// touch no job. The queue's clock is the scheduler's, less the queue's pauses.
// A key's clock is the queue's, less the key's pauses as the queue's clock measures them.

// giveUps is what a queue keeps for retry.give_up_after. It is empty without that setting.
type giveUps struct {
	due ordered.Table[dueEntry] // the jobs that have come due and not ended
	// byDue holds those that are not active, by when they came due on the queue's
	// clock. A pause of the key makes that later, which is seen to when they come first.
	byDue ordered.SlabHeap[int64, dueEntry]
	queue record.PauseClock
	keys  map[ordered.Slot]record.PauseClock // of the keys that have been paused

	// Jobs that came first while their key was paused wait here, and go back a few at a time once it is resumed.
	held    map[ordered.Slot][]uint64
	resumed [][]uint64

	// sweep goes through the jobs that were there before the setting, or before it could be stored.
	sweep sweep[uint64]
}

type dueEntry struct {
	seq     uint64
	at      int64 // on its key's clock
	slot    ordered.Slot
	byDueAt int32
	stored  bool
}

func (g *giveUps) reset() {
	*g = giveUps{keys: make(map[ordered.Slot]record.PauseClock), held: make(map[ordered.Slot][]uint64)}
	g.byDue = ordered.NewSlabHeap[int64](g.due.Items(), func(e *dueEntry) *int32 { return &e.byDueAt })
}

func (s *Scheduler) givesUp() bool { return s.cfg.Retry.GiveUpAfter > 0 }

// readClock returns the time on a clock that stops for c's pauses, when the clock under it shows now.
func readClock(c record.PauseClock, now int64) int64 {
	if c.Since != 0 {
		now = c.Since
	}
	return now - c.Total
}

func setPaused(c record.PauseClock, paused bool, now int64) record.PauseClock {
	switch {
	case paused && c.Since == 0:
		c.Since = now
	case !paused && c.Since != 0:
		c.Total, c.Since = c.Total+now-c.Since, 0
	}
	return c
}

func (s *Scheduler) queueClock() int64     { return readClock(s.giveUps.queue, s.now) }
func (s *Scheduler) keyClock(k *key) int64 { return readClock(s.giveUps.keys[k.slot], s.queueClock()) }

// followQueuePause stops or starts the queue's clock, to agree with its head.
func (s *Scheduler) followQueuePause() {
	c := setPaused(s.giveUps.queue, s.head.Paused, s.now)
	if !s.givesUp() || c == s.giveUps.queue {
		return
	}
	s.giveUps.queue = c
	if s.mayExtend() {
		s.extendedAt = s.log.QueuePause(c)
	}
}

// followKeyPause is followQueuePause for a key.
func (s *Scheduler) followKeyPause(k *key) {
	g := &s.giveUps
	c := setPaused(g.keys[k.slot], k.paused, s.queueClock())
	if !s.givesUp() || c == g.keys[k.slot] {
		return
	}
	g.keys[k.slot] = c
	s.saveKey(k)
	if held := g.held[k.slot]; !k.paused && held != nil {
		g.resumed = append(g.resumed, held)
		delete(g.held, k.slot)
	}
}

// saveQueuePause writes the queue's clock again, if it has ever stopped.
func (s *Scheduler) saveQueuePause() {
	if c := s.giveUps.queue; c != (record.PauseClock{}) && s.mayExtend() {
		s.extendedAt = s.log.QueuePause(c)
	}
}

// saveKeyPause follows the key's own record, so the cleaner copies it before it goes.
func (s *Scheduler) saveKeyPause(k *key) {
	if c, paused := s.giveUps.keys[k.slot]; paused && s.mayExtend() {
		s.extendedAt = s.log.KeyPause(k.name, c)
	}
}

// dropKeyPause forgets the clock of a key that is being dropped, so that one of the same name starts afresh.
func (s *Scheduler) dropKeyPause(k *key) {
	g := &s.giveUps
	if _, paused := g.keys[k.slot]; paused {
		g.keys[k.slot] = record.PauseClock{}
		s.saveKeyPause(k)
		delete(g.keys, k.slot)
		delete(g.held, k.slot)
	}
}

// startGiveUp starts the clock of a job that has come due, unless it is running.
// Of one that was there before the setting, it goes by what the job's record shows.
func (s *Scheduler) startGiveUp(j *job) {
	if !s.givesUp() || s.giveUps.due.Get(j.seq) != nil || j.State.Ended() || j.State == queue.Scheduled && j.Lease == 0 {
		return
	}
	k, since := s.keyOf(j), j.created
	s.followKeyPause(k)
	if s.head.Paused || k.paused {
		since = s.now
	} else if j.Attempt == 0 {
		since = min(j.At, s.now)
	}
	s.applyDue(j, s.keyClock(k)-(s.now-since))
	s.saveDue(j)
}

func (s *Scheduler) applyDue(j *job, at int64) *dueEntry {
	due := &s.giveUps.due
	e := due.Get(j.seq)
	if e == nil {
		slot := due.Add(j.seq)
		e = due.At(slot)
		e.seq, e.slot = j.seq, slot
		s.ledger.live += dueBytes
	}
	e.at = at
	s.followJob(j)
	return e
}

// saveDue follows the job's own record, so the cleaner copies it before it goes.
func (s *Scheduler) saveDue(j *job) {
	if e := s.giveUps.due.Get(j.seq); e != nil && s.mayExtend() {
		s.extendedAt, e.stored = s.log.Due(j.seq, e.at), true
	}
}

// followJob puts a job's entry where its status calls for.
func (s *Scheduler) followJob(j *job) {
	g := &s.giveUps
	switch e := g.due.Get(j.seq); {
	case e == nil:
	case j.State.Ended():
		s.dropDue(j)
	case j.State == queue.Active:
		g.byDue.Remove(e.slot)
	default:
		g.byDue.Set(e.slot, e.at+g.keys[j.key].Total, j.seq)
	}
}

func (s *Scheduler) dropDue(j *job) {
	g := &s.giveUps
	if e := g.due.Get(j.seq); e != nil {
		g.byDue.Remove(e.slot)
		g.due.Remove(j.seq)
		s.ledger.live -= dueBytes
	}
}

// pastGiveUp reports whether a job's time is up.
func (s *Scheduler) pastGiveUp(j *job) bool { return s.pastGiveUpBy(j) >= 0 }

// pastGiveUpBy returns how long a job's time has been up, which is negative if it is not.
func (s *Scheduler) pastGiveUpBy(j *job) int64 {
	if !s.givesUp() {
		return -1
	}
	e := s.giveUps.due.Get(j.seq)
	if e == nil {
		return -1
	}
	return s.keyClock(s.keyOf(j)) - e.at - int64(s.cfg.Retry.GiveUpAfter)
}

// expire ends a job whose TTL has passed. If its time was up before that, as can
// be while the queue has no owner, it is dead instead, and so keeps its body.
func (s *Scheduler) expire(j *job) {
	if s.pastGiveUpBy(j) > s.now-j.Expires {
		s.giveUp(j, j.Status)
	} else {
		s.end(j, queue.Expired)
	}
}

// giveUp makes a job dead. Its last error stays, as that says why it was not done.
func (s *Scheduler) giveUp(j *job, status record.Status) {
	status.Expires = record.GaveUp
	s.endAs(j, status, queue.Dead)
}

// nextGiveUp returns the instant at which giveUpOne next has something to do.
func (s *Scheduler) nextGiveUp() int64 {
	g := &s.giveUps
	e, due := g.byDue.First()
	switch {
	case len(g.resumed) > 0:
		return s.now
	case e == nil || s.head.Paused:
		return Never
	}
	return due + int64(s.cfg.Retry.GiveUpAfter) + g.queue.Total
}

// giveUpOne deals with one job whose time may be up.
func (s *Scheduler) giveUpOne() {
	g := &s.giveUps
	if len(g.resumed) > 0 {
		seq := g.resumed[0][0]
		g.resumed[0] = g.resumed[0][1:]
		if len(g.resumed[0]) == 0 {
			g.resumed = g.resumed[1:]
		}
		if j := s.jobs.Get(seq); j != nil {
			s.followJob(j)
		}
		return
	}
	e, _ := g.byDue.First()
	switch j := s.jobs.Get(e.seq); {
	case s.keyOf(j).paused:
		g.byDue.Remove(e.slot)
		g.held[j.key] = append(g.held[j.key], j.seq)
	case s.pastGiveUp(j):
		s.giveUp(j, j.Status)
	default:
		s.followJob(j)
	}
}

// fitGiveUps follows a change of the setting, or of what may be stored.
func (s *Scheduler) fitGiveUps() {
	g := &s.giveUps
	if s.givesUp() {
		s.followQueuePause()
		g.sweep.start(s.now)
		s.sweepJobs()
		return
	}
	if s.Format() > record.Plain && (g.due.Len() > 0 || len(g.keys) > 0 || g.queue != record.PauseClock{}) {
		s.extendedAt = s.log.DropClocks()
	}
	s.dropClocks()
}

func (s *Scheduler) dropClocks() {
	s.ledger.live -= dueBytes * int64(s.giveUps.due.Len())
	s.giveUps.reset()
}

// sweepJobs gives the next few jobs the clocks that they lack, and stores those that are not stored.
func (s *Scheduler) sweepJobs() {
	sweep := &s.giveUps.sweep
	if sweep.nextAt() > s.now {
		return
	}
	var jobs []*job
	for j := range s.jobs.After(sweep.from) {
		jobs = append(jobs, j)
		if len(jobs) == sweepJobs {
			break
		}
	}
	for _, j := range jobs {
		s.followKeyPause(s.keyOf(j))
		if e := s.giveUps.due.Get(j.seq); e == nil {
			s.startGiveUp(j)
		} else if !e.stored {
			s.saveDue(j)
		}
		sweep.from = j.seq
	}
	sweep.rest(s.now, len(jobs) == sweepJobs)
}

func (r restorer) Due(seq uint64, at int64) {
	if j := r.jobs.Get(seq); j != nil {
		r.applyDue(j, at).stored = true
	}
}

func (r restorer) QueuePause(c record.PauseClock) { r.giveUps.queue = c }

func (r restorer) KeyPause(name string, c record.PauseClock) {
	if slot := r.keyNamed(name).slot; c == (record.PauseClock{}) {
		delete(r.giveUps.keys, slot)
	} else {
		r.giveUps.keys[slot] = c
	}
}

func (r restorer) DropClocks() { r.dropClocks() }
