package sched

import (
	"errors"
	"flag"
	"slices"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

var moreSeeds = flag.Int("seeds", 1, "multiplies the number of seeds that each property is tried with")

// A trial gives the same random commands to a scheduler and to the model.
type trial struct {
	*rig
	dice
	m      *model
	leases []Release // handed over, and perhaps settled or lapsed since
	// left holds the departures since the pace last changed. Crashes do not touch it.
	left     []departure
	leftKeys map[string][]departure

	sent, safe checkpoint // when the frames on their way were taken, and those stored last
	follower   *Scheduler // has read every frame that was ever stored
	cleaning   cleaning
	granter
	receivers map[string]queue.Downstream // by key; nil where consumers pull
}

// TestAgainstModel checks every answer and, after every command, every job.
func TestAgainstModel(t *testing.T) {
	seeds(t, 150, func(t *testing.T, d dice) {
		tr := newTrial(t, d)
		commands := tr.commands()
		for range 1000 {
			oneOf(d, commands...)()
			tr.compare()
		}
		tr.drain()
	})
}

func newTrial(t *testing.T, d dice) *trial {
	tr := &trial{rig: newRig(t, d.config()), dice: d, leftKeys: make(map[string][]departure)}
	tr.m = &model{cfg: tr.cfg, now: tr.now, keys: make(map[string]controls), spent: make(map[string]modelSpend), excess: make(map[*string]census)}
	tr.ahead, tr.frameLimit = oneOf(d, 5*ms, 50*ms), oneOf(d, 1<<20, 2600)
	if d.oneIn(2) {
		tr.receivers = make(map[string]queue.Downstream)
	}
	tr.safe, tr.follower = tr.checkpoint(), tr.restore(tr.stored)
	tr.crash()
	return tr
}

// commands returns each command as often as it is to be chosen. The mix differs
// between trials, so that some queues are mostly full and some logs mostly stalled.
func (tr *trial) commands() (all []func()) {
	for _, c := range []struct {
		weight int
		run    func()
	}{
		{20, tr.submitOne}, {25, tr.tick}, {20, tr.planSome}, {25, tr.handOver}, {25, tr.append}, {15, tr.settleOne},
		{2, tr.cancelOne}, {2, tr.replayOne}, {1, tr.pause}, {1, tr.override}, {3, tr.cleanSome}, {1, tr.stop},
		{25, tr.askOrAnswer}, {10, tr.peek}, {1, tr.reconfigure},
	} {
		all = append(all, slices.Repeat([]func(){c.run}, c.weight*oneOf(tr.dice, 1, 2, 4)/2)...)
	}
	return all
}

func (tr *trial) same(got, want error) {
	tr.t.Helper()
	if !errors.Is(got, want) {
		tr.t.Fatalf("at %v the answer is %v, and the model's is %v", tr.elapsed(), got, want)
	}
}

func (tr *trial) anySeq() uint64 {
	if len(tr.m.jobs) == 0 || tr.oneIn(8) {
		return tr.Uint64N(tr.m.accepted + 2)
	}
	return oneOf(tr.dice, tr.m.jobs...).seq
}

// staysParked leaves out parked jobs that are about to leave, as nothing can overtake those.
func (tr *trial) staysParked(j *modelJob) bool { return tr.view(j.seq).Flags&record.Planned == 0 }

func (tr *trial) submitOne() {
	sub := tr.submission()
	seq, repeats, want := tr.m.submit(&sub, tr.staysParked)
	v, err := tr.offer(sub)
	tr.same(err, want)
	if v.Seq != seq || v.Duplicate != (repeats != nil) || repeats != nil && repeats.end != 0 && v.State != repeats.end {
		tr.t.Fatalf("the answer is %+v, and the model's is job %d, repeating %+v", v, seq, repeats)
	}
}

func (tr *trial) tick() {
	tr.advance(tr.now + int64(tr.upTo(oneOf(tr.dice, 0, ms, ms, 10*ms, 10*ms, 10*ms, 60*ms, 60*ms, 700*ms))))
}

func (tr *trial) advance(now int64) {
	tr.now = now
	tr.m.advance(now)
	tr.s.Advance(now)
	tr.m.forget(false)
	if due := tr.s.NextDue(); due <= now {
		tr.t.Fatalf("after Advance something is still due, since %v", time.Duration(now-due))
	}
	for _, j := range tr.m.jobs {
		if v := tr.view(j.seq); j.waits() && j.attempt == 0 && j.expires != 0 && j.expires <= now && v.Flags&record.Planned == 0 {
			tr.t.Fatalf("job %d has outlived its TTL", j.seq)
		}
	}
}

// ended lets a job expire once it can no longer start in time, and be given up on once its time is up.
func (tr *trial) ended(seq uint64) {
	if j := tr.m.job(seq); tr.view(seq).Expires == record.GaveUp && j.state != queue.Active && !j.state.Ended() && tr.m.timeIsUp(j) {
		tr.m.giveUp(j) // before the clock has moved again
	}
	if tr.view(seq).State != queue.Expired {
		return
	}
	j := tr.m.job(seq)
	if j.expires == record.GaveUp && tr.now-j.ttlEnded >= j.ran-int64(tr.cfg.Retry.GiveUpAfter) {
		j.state, j.expires = bucketOrPark, j.ttlEnded // its TTL ended first
	}
	if !j.waits() && j.state != bucketOrPark || j.attempt > 0 || j.expires == 0 || j.expires > tr.now+int64(tr.ahead) {
		tr.t.Fatalf("at %d this job expired: %+v", tr.now, j)
	}
	tr.m.end(j, queue.Expired)
}

func (tr *trial) planSome() {
	want := oneOf(tr.dice, 0, 1, 1, 3, 20)
	tr.s.Plan(tr.ahead, want)
	if tr.s.NextPlan(want) <= tr.now {
		tr.t.Fatal("after Plan something is still to be planned")
	}
	tr.s.Load(func(ref record.Ref) ([]byte, bool) { return slices.Clone(tr.bytesAt(ref)), !tr.oneIn(10) })
}

func (tr *trial) handOver() {
	tr.receive(oneOf(tr.dice, 1, 2, 50), oneOf[int64](tr.dice, 1, 700, Never))
}

func (tr *trial) receive(most int, maxBytes int64) {
	promised := tr.s.NextHandOver() <= tr.now
	got := tr.s.HandOver(most, maxBytes)
	if len(got) > most || len(got) > 0 && !promised || len(got) == 0 && tr.s.NextHandOver() <= tr.now {
		tr.t.Fatalf("%d jobs left for a pull of %d, and NextHandOver promised one: %v", len(got), most, promised)
	}
	for _, r := range got {
		j := tr.m.job(r.Seq)
		if err := tr.m.mayLeave(j, tr.horizon(), tr.ahead); err != nil {
			tr.t.Fatalf("job %d left at %v, but %v", r.Seq, tr.elapsed(), err)
		}
		if stored := tr.safe.jobRecord(r.Seq); stored.Lease != r.Lease || r.Lease <= j.lease {
			tr.t.Fatalf("job %d left with lease %d after lease %d, and the log has %+v", r.Seq, r.Lease, j.lease, stored)
		}
		if body := tr.body(r.Payload); body != j.body {
			tr.t.Fatalf("job %d left with the body %q, not %q", r.Seq, body, j.body)
		}
		tr.useGrant(j)
		tr.m.lease(j, r.Lease, tr.now+int64(tr.cfg.Lease))
		d := departure{at: tr.elapsed(), seq: j.seq, key: j.key, cost: j.cost}
		tr.leases, tr.left, tr.leftKeys[j.key] = append(tr.leases, r), append(tr.left, d), append(tr.leftKeys[j.key], d)
		tr.must(tr.m.queueBounds().broken(tr.left))
		tr.must(tr.m.keyBounds(j.key).broken(tr.leftKeys[j.key]))
	}
}

// horizon is the longest that a plan lasts.
func (tr *trial) horizon() time.Duration { return 2*tr.ahead + 110*ms }

func (tr *trial) settleOne() {
	if len(tr.leases) == 0 {
		return
	}
	i, st := tr.IntN(len(tr.leases)), tr.settlement()
	r := tr.leases[i]
	if tr.receivers != nil {
		st = tr.deliver(r.Key, st)
	}
	if st.Outcome != queue.OutcomeExtend && !tr.oneIn(5) {
		tr.leases = slices.Delete(tr.leases, i, i+1)
	}
	before, _ := tr.s.View(r.Seq)
	got := tr.s.Settle(r.Seq, r.Lease, &st)
	after, _ := tr.s.View(r.Seq)
	tr.same(got, tr.m.settle(r.Seq, r.Lease, &st, after.Spared > before.Spared))
}

// deliver returns what a push to the key's receiver reports, which now and then begins to fail or recovers.
func (tr *trial) deliver(key string, st queue.Settlement) queue.Settlement {
	if tr.receivers[key] == 0 || tr.oneIn(12) {
		tr.receivers[key] = oneOf(tr.dice, queue.DownstreamUp, queue.DownstreamFailed, queue.DownstreamDown)
	}
	if st.Outcome, st.Downstream = queue.OutcomeRetry, tr.receivers[key]; st.Downstream == queue.DownstreamUp {
		st.Outcome = oneOf(tr.dice, queue.OutcomeDone, queue.OutcomeDone, queue.OutcomeFail)
	}
	return st
}

func (tr *trial) cancelOne() {
	seq := tr.anySeq()
	want := tr.m.cancel(seq)
	_, _, err := tr.s.Cancel(seq)
	tr.same(err, want)
}

func (tr *trial) replayOne() {
	if seq := tr.anySeq(); tr.m.replay(seq) != tr.s.Replay(seq) {
		tr.t.Fatalf("the model and the scheduler differ on whether job %d can be replayed", seq)
	}
}

func (tr *trial) pause() { tr.setPaused(tr.target(), tr.oneIn(4)) }

func (tr *trial) setPaused(target queue.Target, paused bool) {
	tr.m.control(target, func(c *controls) { c.paused = paused })
	tr.must(tr.s.SetPaused(target, paused))
}

func (tr *trial) override() {
	l, target := tr.keyLimits(), tr.target()
	o := oneOf(tr.dice, queue.Override{}, queue.Override{Rate: l.Rate, Burst: l.Burst, CostRate: l.CostRate})
	if target.Key != nil {
		o.Weight = l.Weight
	}
	tr.setOverride(target, o)
}

func (tr *trial) setOverride(target queue.Target, o queue.Override) {
	before := tr.m.clone()
	tr.m.control(target, func(c *controls) { c.override = o })
	tr.must(tr.s.SetOverride(target, o, true))
	tr.meterAfresh(before)
}

// meterAfresh forgets the departures that were made under another pace.
func (tr *trial) meterAfresh(before *model) {
	if before.queueBounds().promise != tr.m.queueBounds().promise {
		tr.left = nil
	}
	for _, key := range someKeys {
		if before.keyBounds(key).promise != tr.m.keyBounds(key).promise {
			tr.leftKeys[key] = nil
		}
	}
}

// drain lifts every restraint and follows the scheduler's own timers. Every job
// must end, and in the end nothing must be left, in memory or in the log.
func (tr *trial) drain() {
	for _, key := range append([]*string{nil}, &someKeys[0], &someKeys[1], &someKeys[2], &someKeys[3]) {
		tr.setPaused(queue.Target{Key: key}, false)
		tr.setOverride(queue.Target{Key: key}, queue.Override{})
	}
	for wakes, next := 0, tr.now; next != Never; wakes++ {
		if wakes > 2000 {
			tr.t.Fatalf("the timer does not come to rest, with %+v", tr.m.census(nil))
		}
		tr.advance(max(tr.now, next))
		tr.compare()
		tr.leases = nil
		tr.peek()
		tr.grantAll()
		tr.receive(5, Never)
		for _, r := range tr.leases {
			done := &queue.Settlement{Outcome: queue.OutcomeDone, Downstream: queue.DownstreamUp}
			tr.same(tr.m.settle(r.Seq, r.Lease, done, false), tr.s.Settle(r.Seq, r.Lease, done))
		}
		tr.plan(5)
		tr.compare()
		tr.storeAll()
		next = min(tr.s.NextDue(), tr.s.NextPlan(5), tr.s.NextHandOver(), tr.nextAsk(), tr.nextPeek())
	}
	tr.allGrantsAreSettled()
	for range 3 {
		tr.clean()
	}
	if _, live := tr.s.Usage(); len(tr.m.jobs)+len(tr.m.receipts)+tr.s.keys.Len() > 0 || live != 0 || len(tr.stored) != 1 {
		tr.t.Fatalf("left over: jobs %+v, %d keys, %d live bytes in %d frames", tr.m.jobs, tr.s.keys.Len(), live, len(tr.stored))
	}
}
