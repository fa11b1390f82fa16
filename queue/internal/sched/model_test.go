package sched

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/sluice/sluice/queue"
)

// A model is a queue as its documentation describes it, in slices that are
// searched from end to end. It uses nothing of the scheduler's.
type model struct {
	cfg      queue.Config
	now      int64
	jobs     []modelJob // in order of arrival
	accepted uint64
	receipts []receipt // in order of arrival
	queue    controls
	keys     map[string]controls
	spent    map[string]modelSpend // by key
	// excess is what the queue (under nil) and each key held when the bounds last changed.
	excess map[*string]census
}

type modelJob struct {
	seq        uint64
	key, body  string
	cost       int64
	priority   queue.Priority
	deferrable bool
	arrived    int64
	expires    int64 // 0 for never

	state queue.State
	// at is when it began to wait or will, when its lease lapses, or when it ended.
	at              int64
	since           int64 // when it began to wait, if that was later than it arrived
	attempt, spared int
	lease           uint32
	unsure          bool // its owner crashed, so it may have reached nobody
	holdsKey        bool
	result, failure string
	ttlEnded        int64 // its expires before it was given up on
	ran             int64 // since it first came due, but for pauses; -1 until then
}

type controls struct {
	paused    bool
	override  queue.Override
	restUntil int64
	parkedAt  int64 // when the key was last seen with a parked job
	// Since the last success: the tries that failed, and those of them that found no receiver.
	failures, absences int
	failedAt           int64 // when it was last seen with a failure since its last success
}

// A receipt is a remembered idempotency key.
type receipt struct {
	key, name, body string
	seq             uint64
	at              int64
	end             queue.State // of its job, once that is forgotten
}

// bounds are what the configuration and overrides allow a queue or a key.
type bounds struct {
	promise
	capacity, park, inFlight int
	bytes                    int
}

func (m *model) clone() *model {
	c := *m
	c.jobs, c.receipts, c.keys = slices.Clone(m.jobs), slices.Clone(m.receipts), maps.Clone(m.keys)
	c.spent, c.excess = maps.Clone(m.spent), maps.Clone(m.excess)
	return &c
}

func (m *model) job(seq uint64) *modelJob {
	for i := range m.jobs {
		if m.jobs[i].seq == seq {
			return &m.jobs[i]
		}
	}
	return nil
}

func (j *modelJob) waits() bool { return j.state == queue.Queued || j.state == queue.Parked }
func (j *modelJob) gone() bool  { return j.state.Ended() && j.state != queue.Dead }

func (j *modelJob) size() int {
	notes := len(j.result) + len(j.failure)
	if j.gone() {
		return notes
	}
	const emptyPayload, entry = 3, 128
	return notes + len(j.body) + len(j.key) + emptyPayload + entry
}

// A census counts the jobs of a queue or of a key.
type census struct {
	queue.Counts
	park, bytes, results int
}

func (m *model) census(key *string) (c census) {
	for i := range m.jobs {
		j := &m.jobs[i]
		if key != nil && j.key != *key {
			continue
		}
		if c.bytes += j.size(); j.gone() {
			c.results += j.size()
		}
		switch j.state {
		case queue.Queued:
			c.Queued++
		case queue.Parked:
			c.Parked++
		case queue.Scheduled:
			c.Scheduled++
		case queue.Active:
			c.Active++
		case queue.Dead:
			c.Dead++
		default:
		}
		if j.attempt == 0 && (j.state == queue.Parked || j.state == queue.Scheduled) {
			c.park++
		}
	}
	return c
}

func (m *model) queueBounds() bounds {
	c, o := &m.cfg, m.queue.override
	return bounds{
		promise:  promise{rate: cmp.Or(o.Rate, c.Rate), costRate: cmp.Or(o.CostRate, c.CostRate), burst: cmp.Or(o.Burst, c.Burst)},
		capacity: c.Capacity, park: c.ParkCapacity, inFlight: c.MaxInFlight, bytes: int(c.MaxBytes),
	}
}

func (m *model) keyBounds(key string) bounds {
	b := bounds{capacity: math.MaxInt, park: math.MaxInt, inFlight: math.MaxInt, bytes: math.MaxInt}
	var all, own queue.KeyLimits
	if c := &m.cfg; c.PerKey != nil {
		all, own = c.PerKey.KeyLimits, c.PerKey.Overrides[key]
		b.capacity = cmp.Or(own.Capacity, all.Capacity, c.Capacity/2, 1)
		b.inFlight = cmp.Or(own.MaxInFlight, all.MaxInFlight, c.MaxInFlight/2, 1)
		b.park = *cmp.Or(own.ParkCapacity, all.ParkCapacity, new(cmp.Or(c.ParkCapacity/2, c.ParkCapacity)))
		b.bytes = int(c.MaxBytes / 2)
	}
	o := m.keys[key].override
	b.promise = promise{
		rate: cmp.Or(o.Rate, own.Rate, all.Rate), costRate: cmp.Or(o.CostRate, own.CostRate, all.CostRate),
		burst: cmp.Or(o.Burst, own.Burst, all.Burst, 1),
	}
	return b
}

func (m *model) ordered() bool { return m.cfg.PerKey != nil && m.cfg.PerKey.Ordered }

func (m *model) maxCost(key string) int64 {
	most := int64(math.MaxInt64)
	for _, b := range []bounds{m.queueBounds(), m.keyBounds(key)} {
		if r := b.costRate; !r.IsZero() {
			most = min(most, max(r.N, r.N*int64(time.Minute)/int64(r.Period)))
		}
	}
	return cmp.Or(m.cfg.MaxCost, most)
}

// place returns where a job goes that is due now.
func (m *model) place(j *modelJob) queue.State {
	if m.census(nil).Queued >= m.cfg.Capacity || m.census(&j.key).Queued >= m.keyBounds(j.key).capacity {
		return queue.Parked
	}
	return queue.Queued
}

// behindParked reports whether j would overtake a parked job by entering the bucket.
func (m *model) behindParked(j *modelJob, counts func(*modelJob) bool) bool {
	return j.deferrable && slices.ContainsFunc(m.jobs, func(o modelJob) bool {
		return o.state == queue.Parked && o.key == j.key && o.priority == j.priority && o.seq < j.seq && counts(&o)
	})
}

// forget drops the ended jobs and the receipts that are past their time or count.
// With makeRoom, results also give way until all fits in max_bytes.
func (m *model) forget(makeRoom bool) {
	all := m.census(nil)
	keep := m.cfg.Keep
	var finished []modelJob
	bytes := 0
	for _, j := range m.jobs {
		if j.gone() {
			finished, bytes = append(finished, j), bytes+j.size()
		}
	}
	slices.SortStableFunc(finished, func(a, b modelJob) int { return cmp.Compare(a.at, b.at) })
	for len(finished) > 0 && (finished[0].at+int64(keep.Finished) <= m.now || len(finished) > keep.FinishedCount ||
		len(finished) > 1 && bytes > int(m.cfg.MaxBytes) || makeRoom && bytes > 0 && all.bytes-all.results+bytes > int(m.cfg.MaxBytes)) {
		finished, bytes = finished[1:], bytes-finished[0].size()
	}
	m.jobs = slices.DeleteFunc(m.jobs, func(j modelJob) bool {
		drop := j.state == queue.Dead && j.at+int64(keep.Dead) <= m.now ||
			j.gone() && !slices.ContainsFunc(finished, func(kept modelJob) bool { return kept.seq == j.seq })
		for i := 0; drop && i < len(m.receipts); i++ {
			if m.receipts[i].seq == j.seq {
				m.receipts[i].end = j.state
			}
		}
		return drop
	})
	for len(m.receipts) > 0 && (m.receipts[0].at+int64(keep.Idempotency) <= m.now || len(m.receipts) > keep.IdempotencyCount) {
		m.receipts = m.receipts[1:]
	}
}
