package sched

import (
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

func (r *rig) body(stored []byte) string {
	p, err := record.DecodePayload(stored)
	r.must(err)
	return string(p.Body)
}

// compare holds all that the scheduler shows against the model.
func (tr *trial) compare() {
	m := tr.m
	if found, _ := tr.s.Scan(0, &queue.Scope{}, 500); len(found) != len(m.jobs) {
		tr.t.Fatalf("at %v the queue holds the jobs %v, and the model %+v", tr.elapsed(), found, m.jobs)
	}
	refilled := make(map[string]bool)
	for i := range m.jobs {
		j := &m.jobs[i]
		v := tr.view(j.seq)
		if j.state == queue.Parked && v.State == queue.Queued {
			j.state, refilled[j.key] = queue.Queued, true
		}
		tr.fillIn(j, &v)
		tr.compareJob(j, &v)
	}

	all, status := m.census(nil), tr.s.Status(true)
	if status.Counts != all.Counts || status.Bytes != int64(all.bytes) || status.Paused != m.queue.paused || status.Override != m.queue.override {
		tr.t.Fatalf("the queue is %+v, and the model's %+v %+v", status, all, m.queue)
	}
	tr.within("the queue", nil, all, m.queueBounds(), len(refilled) > 0)
	for i, key := range someKeys {
		own, c, status := m.census(&key), m.keys[key], tr.s.Key(key, true, func(at int64) time.Time { return time.Unix(0, at) })
		if status.Counts != own.Counts || status.Paused != c.paused || status.Override != c.override ||
			c.restUntil > tr.now && status.RestingUntil.UnixNano() != c.restUntil && c.failures == 0 {
			tr.t.Fatalf("the key is %+v, and the model's %+v %+v", status, own, c)
		}
		tr.within("the key "+key, &someKeys[i], own, m.keyBounds(key), refilled[key])
		if own.Parked > 0 {
			c.parkedAt = tr.now
		}
		if c.failures > 0 || tr.s.lookup(key).breaker != nil {
			c.failedAt = tr.now
		}
		if own.Counts == (queue.Counts{}) {
			c.absences = 0 // a key with nothing to do may be forgotten
		}
		m.keys[key] = c
	}
	tr.compareSpends()
	if tr.oneIn(4) {
		tr.must(tr.s.audit())
	}
}

// fillIn takes over the choices that were the scheduler's to make.
func (tr *trial) fillIn(j *modelJob, v *View) {
	if j.state == bucketOrPark && (v.State == queue.Queued || v.State == queue.Parked) {
		j.state = v.State
	}
	if j.at == afterBackoff {
		if least, most := tr.m.backoff(j); v.At < tr.now+int64(least) || v.At > tr.now+int64(most) {
			tr.t.Fatalf("job %d backs off for %v, not from %v to %v", j.seq, time.Duration(v.At-tr.now), least, most)
		}
		j.at = v.At
	}
	if j.at == afterProbeGap {
		if wait := time.Duration(v.At - tr.now); wait < time.Second || wait > 10*time.Second {
			tr.t.Fatalf("job %d stands aside for %v", j.seq, wait)
		}
		j.at = v.At
	}
	if j.state.Ended() {
		j.lease = v.Lease // a release that was planned and never made uses up a number
	}
}

func (tr *trial) compareJob(j *modelJob, v *View) {
	got := *j
	got.key, got.cost, got.priority, got.deferrable = v.Key, v.Cost, v.Priority, v.Flags&record.Deferrable != 0
	got.arrived, got.expires, got.state, got.at, got.attempt = v.Created, v.Expires, v.State, v.At, int(v.Attempt)
	got.result, got.failure = string(tr.bytesAt(v.Notes[record.Result])), string(tr.bytesAt(v.Notes[record.LastError]))
	if !j.gone() {
		got.body = tr.body(tr.bytesAt(v.Payload))
	}
	if got != *j {
		tr.t.Fatalf("at %v the job is\n%+v, and the model's\n%+v", tr.elapsed(), got, *j)
	}
	if paused := tr.m.queue.paused || tr.m.keys[j.key].paused; j.waits() && (paused && v.ETA != 0 || !paused && v.ETA < tr.now) {
		tr.t.Fatalf("at %d job %d has the ETA %d, and paused is %v", tr.now, j.seq, v.ETA, paused)
	}
}

// within lets what was over a bound when that was lowered stay, and only fall.
func (tr *trial) within(what string, key *string, c census, b bounds, refilled bool) {
	excess := tr.m.excess[key]
	excess.Queued, excess.Active = min(excess.Queued, c.Queued), min(excess.Active, c.Active)
	tr.m.excess[key] = excess
	if c.Queued > max(b.capacity, excess.Queued) || c.Active > max(b.inFlight, excess.Active) || refilled && c.Queued > b.capacity/2 {
		tr.t.Fatalf("%s holds %+v within %+v, and was just refilled: %v", what, c, b, refilled)
	}
}
