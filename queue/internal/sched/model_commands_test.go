package sched

import (
	"cmp"
	"fmt"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

// Where the documentation leaves the scheduler a choice, the model leaves a
// blank, and the trial fills it in after checking that the choice was allowed.
const (
	bucketOrPark  queue.State = 0
	afterBackoff  int64       = -1
	afterProbeGap int64       = -2
)

// submit returns the job that a submission makes or repeats, or its refusal.
func (m *model) submit(sub *queue.Submission, counts func(*modelJob) bool) (seq uint64, repeats *receipt, err error) {
	for i, r := range m.receipts {
		if r.key == sub.Key && r.name == sub.IdempotencyKey {
			if r.body != string(sub.Body) {
				return 0, nil, queue.ErrIdempotencyConflict
			}
			return r.seq, &m.receipts[i], nil
		}
	}
	j := modelJob{
		seq: m.accepted + 1, key: sub.Key, body: string(sub.Body), cost: max(1, sub.Cost), priority: sub.Priority,
		deferrable: m.cfg.Deferrable, state: queue.Scheduled, at: m.now + int64(sub.Delay), arrived: m.now, ran: -1,
	}
	if sub.Deferrable != nil {
		j.deferrable = *sub.Deferrable
	}
	if ttl := cmp.Or(sub.TTL, m.cfg.TTL); ttl != 0 {
		j.expires = j.at + int64(ttl)
	}
	if sub.Delay == 0 {
		j.ran = 0
		if j.state = m.place(&j); m.behindParked(&j, counts) {
			j.state = queue.Parked
		}
	}
	if err := m.refusal(&j); err != nil {
		return 0, nil, err
	}
	m.accepted++
	m.jobs = append(m.jobs, j)
	if sub.IdempotencyKey != "" {
		m.receipts = append(m.receipts, receipt{key: j.key, name: sub.IdempotencyKey, body: j.body, seq: j.seq, at: m.now})
	}
	if m.census(nil).bytes > int(m.cfg.MaxBytes) {
		m.forget(true)
	}
	return j.seq, nil, nil
}

func (m *model) refusal(j *modelJob) error {
	all, own := m.census(nil), m.census(&j.key)
	allMay, ownMay := m.queueBounds(), m.keyBounds(j.key)
	turnedAway := j.state == queue.Parked && !j.deferrable
	switch {
	case j.cost > m.maxCost(j.key):
		return queue.ErrCostExceedsLimit
	case turnedAway && own.Queued >= ownMay.capacity:
		return queue.ErrKeyFull
	case turnedAway:
		return queue.ErrQueueFull
	case j.state != queue.Queued && (all.park >= allMay.park || own.park >= ownMay.park):
		return queue.ErrParkFull
	case all.bytes-all.results+j.size() > allMay.bytes, own.bytes > own.results && own.bytes-own.results+j.size() > ownMay.bytes:
		return queue.ErrStorageFull
	}
	return nil
}

// advance lets leases lapse and scheduled jobs come due.
func (m *model) advance(now int64) {
	m.pass(now)
	for i := range m.jobs {
		switch j := &m.jobs[i]; {
		case j.at > now:
		case j.state == queue.Scheduled:
			if j.state, j.since = bucketOrPark, now; j.ran < 0 && m.paused(j) {
				j.ran = 0
			} else if j.ran < 0 {
				j.ran = now - j.at
			}
		case j.state == queue.Active:
			if j.failure = "the lease lapsed"; j.unsure {
				j.spared++
				m.again(j, 0)
			} else {
				m.failed(j, 0)
			}
		}
		if j := &m.jobs[i]; j.state != queue.Active && !j.state.Ended() && !m.paused(j) && m.timeIsUp(j) {
			m.giveUp(j)
		}
	}
}

func (m *model) paused(j *modelJob) bool { return m.queue.paused || m.keys[j.key].paused }

// pass moves the clock, and with it that of each job which is not paused.
func (m *model) pass(now int64) {
	for i := range m.jobs {
		if j := &m.jobs[i]; j.ran >= 0 && !m.paused(j) {
			j.ran += now - m.now
		}
	}
	m.now = now
}

func (m *model) timeIsUp(j *modelJob) bool {
	return m.cfg.Retry.GiveUpAfter > 0 && j.ran >= int64(m.cfg.Retry.GiveUpAfter)
}

func (m *model) giveUp(j *modelJob) {
	m.end(j, queue.Dead)
	j.ttlEnded, j.expires = j.expires, record.GaveUp
}

// spares takes in what a try showed, and says whether a failure may, and whether it must, use no attempt.
func (m *model) spares(key string, shown queue.Downstream) (may, must bool) {
	if shown == 0 || m.cfg.Delivery == queue.DeliveryPull {
		return false, false
	}
	own := m.keys[key]
	for _, c := range []*controls{&m.queue, &own} {
		if c.failures++; shown == queue.DownstreamUp {
			c.failures, c.absences = 0, 0
		} else if shown == queue.DownstreamDown {
			c.absences++
		}
	}
	m.keys[key] = own
	perKey := m.cfg.PerKey != nil
	return m.queue.failures >= 3 || perKey && own.failures >= 3, perKey && own.absences >= 3
}

// failed follows a try that counts.
func (m *model) failed(j *modelJob, after time.Duration) {
	if j.attempt-j.spared >= m.cfg.Retry.Attempts {
		m.end(j, queue.Dead)
	} else {
		m.again(j, after)
	}
}

// again makes a job that was active wait.
func (m *model) again(j *modelJob, after time.Duration) {
	switch j.unsure = false; {
	case m.timeIsUp(j):
		m.giveUp(j)
	case after > 0:
		j.state, j.at = queue.Scheduled, m.now+int64(after)
	default:
		j.state, j.at, j.since = bucketOrPark, m.now, m.now
	}
}

func (m *model) end(j *modelJob, state queue.State) {
	j.state, j.at, j.holdsKey, j.unsure = state, m.now, false, false
}

func (m *model) lease(j *modelJob, number uint32, until int64) {
	j.state, j.at, j.lease, j.holdsKey = queue.Active, until, number, m.ordered()
	j.attempt++
}

// settle follows the scheduler where the documentation lets it spare a job or not, and fails where it does not.
func (m *model) settle(seq uint64, lease uint32, st *queue.Settlement, spared bool) error {
	j := m.job(seq)
	switch {
	case j == nil || j.lease != lease:
		return queue.ErrLeaseLost
	case j.state == queue.Done && st.Outcome == queue.OutcomeDone, j.state == queue.Dead && st.Outcome == queue.OutcomeFail:
		return nil
	case j.state != queue.Active:
		return queue.ErrLeaseLost
	case len(st.Result) > int(m.cfg.MaxBody):
		return queue.ErrBodyTooLarge
	case len(st.Result) > 0 && st.Outcome != queue.OutcomeDone && m.census(nil).bytes+len(st.Result) > 2*int(m.cfg.MaxBytes):
		return queue.ErrStorageFull
	}
	if st.Result != nil {
		j.result = string(st.Result)
	}
	j.failure, j.unsure = cmp.Or(st.Error, j.failure), false
	may, must := m.spares(j.key, st.Downstream)
	if st.Outcome == queue.OutcomeRetry && (spared && !may || must && !spared) {
		return fmt.Errorf("the failure was spared: %v, after %+v", spared, m.keys[j.key])
	}
	switch st.Outcome {
	case queue.OutcomeDone:
		m.end(j, queue.Done)
	case queue.OutcomeFail:
		m.end(j, queue.Dead)
	case queue.OutcomeRetry:
		if spared {
			j.spared++
			if m.again(j, time.Second); j.state == queue.Scheduled {
				j.at = afterProbeGap
			}
		} else if m.failed(j, cmp.Or(st.After, m.cfg.Retry.Backoff)); j.state == queue.Scheduled && st.After == 0 {
			j.at = afterBackoff
		}
	case queue.OutcomeThrottled:
		c := m.keys[j.key]
		c.restUntil = max(c.restUntil, m.now+int64(cmp.Or(st.After, m.cfg.Retry.Backoff)))
		m.keys[j.key] = c
		j.attempt--
		m.again(j, 0)
	case queue.OutcomeRelease:
		j.attempt--
		m.again(j, st.After)
	case queue.OutcomeExtend:
		j.at = m.now + int64(cmp.Or(st.After, m.cfg.Lease))
	}
	return nil
}

// backoff returns the range of the wait before j's next try.
func (m *model) backoff(j *modelJob) (least, most time.Duration) {
	doubled := min(m.cfg.Retry.Backoff<<(j.attempt-j.spared-1), m.cfg.Retry.MaxBackoff)
	return doubled * 3 / 4, min(doubled*5/4, m.cfg.Retry.MaxBackoff)
}

func (m *model) cancel(seq uint64) error {
	switch j := m.job(seq); {
	case j == nil:
		return queue.ErrUnknownJob
	case j.state == queue.Active:
		return queue.ErrJobActive
	case j.state == queue.Done, j.state == queue.Expired:
		return queue.ErrJobEnded
	case j.state != queue.Cancelled:
		m.end(j, queue.Cancelled)
	}
	return nil
}

func (m *model) replay(seq uint64) bool {
	j := m.job(seq)
	if j == nil || j.state != queue.Dead {
		return false
	}
	j.attempt, j.spared, j.expires, j.ran = 0, 0, 0, 0
	m.again(j, 0)
	return true
}

func (m *model) control(t queue.Target, change func(*controls)) {
	if t.Key == nil {
		change(&m.queue)
		return
	}
	c := m.keys[*t.Key]
	change(&c)
	m.keys[*t.Key] = c
}

// mayLeave says why j must not be handed over now. The order of jobs is fixed
// up to horizon beforehand, and a job whose turn came in time may start up to
// grace after its TTL.
func (m *model) mayLeave(j *modelJob, horizon, grace time.Duration) error {
	own := m.census(&j.key)
	switch {
	case !j.waits():
		return fmt.Errorf("it is %v", j.state)
	case m.queue.paused || m.keys[j.key].paused:
		return fmt.Errorf("the queue or the key %q is paused", j.key)
	case m.keys[j.key].restUntil > m.now:
		return fmt.Errorf("the key %q is resting", j.key)
	case j.attempt == 0 && j.expires != 0 && m.now > j.expires+int64(grace):
		return fmt.Errorf("its TTL passed %v ago", time.Duration(m.now-j.expires))
	case m.census(nil).Active >= m.cfg.MaxInFlight || own.Active >= m.keyBounds(j.key).inFlight:
		return fmt.Errorf("max_in_flight is reached, with %d of its key", own.Active)
	}
	for _, o := range m.jobs {
		if o.key != j.key || o.seq == j.seq {
			continue
		}
		if o.holdsKey {
			return fmt.Errorf("job %d holds the key", o.seq)
		}
		// A key whose deliveries fail tries its jobs in any order, unless it is ordered.
		if !m.ordered() && m.keys[j.key].failedAt+int64(horizon) > m.now || m.keys[j.key].failures > 0 && !m.ordered() {
			continue
		}
		if !o.waits() || j.holdsKey || o.since+int64(horizon) > m.now {
			continue
		}
		inLine := !m.hadParked(j.key, horizon)
		if o.priority > j.priority && inLine && o.arrived+int64(horizon) <= m.now {
			return fmt.Errorf("job %d has a higher priority", o.seq)
		}
		if o.priority == j.priority && o.seq < j.seq && (inLine || m.ordered() || o.deferrable && j.deferrable) {
			return fmt.Errorf("job %d arrived before it", o.seq)
		}
	}
	return nil
}

// hadParked reports whether a turn may lately have been kept for the key's parked work.
func (m *model) hadParked(key string, within time.Duration) bool {
	return m.keys[key].parkedAt+int64(within) > m.now
}
