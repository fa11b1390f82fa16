package sched

import (
	"cmp"
	"fmt"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

// An Offer is a valid submission, with the work on its bytes already done.
type Offer struct {
	sub         *queue.Submission
	payload     []byte
	idempotency record.Idempotency
}

// Prepare checks a submission. It needs no scheduler, so many can run at once.
func Prepare(cfg *queue.Config, sub *queue.Submission) (Offer, error) {
	if err := sub.Validate(); err != nil {
		return Offer{}, err
	}
	if int64(len(sub.Body)) > cfg.MaxBody {
		return Offer{}, queue.ErrBodyTooLarge.Withf("the body has %d bytes, and the queue's max_body is %d", len(sub.Body), cfg.MaxBody)
	}
	o := Offer{sub: sub, payload: record.EncodePayload(&sub.Payload)}
	if o.heldBytes() > cfg.MaxBytes {
		return Offer{}, queue.ErrBodyTooLarge.Withf("the job takes %d bytes, and the queue's max_bytes is %d", o.heldBytes(), cfg.MaxBytes)
	}
	if sub.IdempotencyKey != "" {
		o.idempotency = digest(sub)
	}
	return o, nil
}

func (o *Offer) heldBytes() int64 { return int64(len(o.payload)+len(o.sub.Key)) + heldOverhead }

// Submit accepts a job, or says why not and changes nothing.
func (s *Scheduler) Submit(o *Offer) (View, error) {
	sub := o.sub
	if sub.IdempotencyKey != "" {
		if first := s.idempotency.find(o.idempotency.Digest); first != nil {
			return s.repeat(first, o)
		}
	}
	k := s.lookup(sub.Key)
	rec := record.Job{
		Status: s.statusOf(sub), Seq: s.head.LastSeq + 1, Key: sub.Key, Cost: max(sub.Cost, 1), Created: s.now,
	}
	if most := cmp.Or(s.cfg.MaxCost, min(s.limits.maxCost(), k.limits.maxCost())); rec.Cost > most {
		return View{}, queue.ErrCostExceedsLimit.Withf("the cost is %d, and the queue's max_cost is %d", rec.Cost, most)
	}
	if rec.State = queue.Scheduled; sub.Delay == 0 {
		rec.State = s.placeFor(k, &rec.Status, rec.Seq)
	}
	if refusal := cmp.Or(s.refuseJob(k, &rec.Status), s.refuseBytes(k, o.heldBytes())); refusal != nil {
		refusal.RetryAfter = time.Duration(max(s.paces().openAt(&s.limits), s.wait.until, k.budgetAt(), k.openAt(), s.now+1) - s.now)
		return View{}, refusal
	}

	s.log.Together(len(o.payload))
	rec.Payload = s.log.Job(&rec, o.payload)
	j := s.applyJob(&rec)
	if sub.IdempotencyKey != "" {
		entry := o.idempotency
		entry.Seq, entry.At = rec.Seq, s.now
		s.applyIdempotency(s.log.Idempotency(&entry), &entry)
	}
	s.counters.Accepted++
	s.startGiveUp(j)
	if s.tally.bytes > s.limits.maxBytes {
		s.overfull = true
		s.trim()
	}
	s.refresh(s.keyOf(j))
	s.overtake(j)
	return s.view(j), nil
}

func (s *Scheduler) statusOf(sub *queue.Submission) record.Status {
	status := record.Status{At: s.now + int64(sub.Delay), Priority: sub.Priority}
	if ttl := cmp.Or(sub.TTL, s.cfg.TTL); ttl > 0 {
		status.Expires = status.At + int64(ttl)
	}
	if *cmp.Or(sub.Deferrable, &s.cfg.Deferrable) {
		status.Flags = record.Deferrable
	}
	return status
}

// placeFor returns where a job that is due belongs: the bucket or the park.
func (s *Scheduler) placeFor(k *key, status *record.Status, seq uint64) queue.State {
	if s.tally.count(queue.Queued) >= s.limits.capacity || k.count(queue.Queued) >= k.limits.capacity {
		return queue.Parked
	}
	if status.Flags&record.Deferrable != 0 {
		_, parked := s.jobs.skip(k.parked, func(j *job) bool { return j.Priority > status.Priority })
		if parked != nil && parked.Priority == status.Priority && parked.seq < seq {
			return queue.Parked
		}
	}
	return queue.Queued
}

// refuseJob, like refuseBytes, begins with "this key" where the key's room is used up. A source goes by those words.
func (s *Scheduler) refuseJob(k *key, status *record.Status) *queue.Error {
	switch {
	case status.State == queue.Queued:
		return nil
	case status.State == queue.Parked && status.Flags&record.Deferrable == 0:
		if k.count(queue.Queued) >= k.limits.capacity {
			return queue.ErrKeyFull.Withf("this key has its capacity of %d jobs queued, and the job is not deferrable", k.limits.capacity)
		}
		return queue.ErrQueueFull.Withf("the queue has its capacity of %d jobs queued, and the job is not deferrable", s.limits.capacity)
	case int(k.inPark) >= k.limits.parkCapacity:
		return queue.ErrParkFull.Withf("this key has its park_capacity of %d jobs parked or delayed", k.limits.parkCapacity)
	case int(s.tally.inPark) >= s.limits.parkCapacity:
		return queue.ErrParkFull.Withf("the queue has its park_capacity of %d jobs parked or delayed", s.limits.parkCapacity)
	}
	return nil
}

// refuseBytes leaves the results of finished jobs out of account, since the oldest give way.
func (s *Scheduler) refuseBytes(k *key, size int64) *queue.Error {
	if held := s.tally.bytes - s.tally.resultBytes; held+size > s.limits.maxBytes {
		var filling string
		dead := s.bytes[queue.Dead]
		if held > dead {
			filling = fmt.Sprintf(", %s in jobs that have not ended", units.FormatSize(held-dead))
		}
		if dead > 0 {
			filling += fmt.Sprintf(", %s in dead jobs; replay or purge the dead jobs", units.FormatSize(dead))
		}
		return queue.ErrStorageFull.Withf("the queue's max_bytes of %s is used up%s", units.FormatSize(s.limits.maxBytes), filling)
	}
	if held := k.bytes - k.resultBytes; held > 0 && held+size > k.limits.maxBytes {
		return queue.ErrStorageFull.Withf("this key's jobs take %s, and one key may use half of the queue's max_bytes of %s",
			units.FormatSize(held), units.FormatSize(s.limits.maxBytes))
	}
	return nil
}

// enter makes an accepted job wait, with the given status but for its state. It always finds room.
func (s *Scheduler) enter(j *job, status record.Status) {
	status.State = s.placeFor(s.keyOf(j), &status, j.seq)
	s.move(j, status)
	s.startGiveUp(j)
	s.overtake(j)
}

func (s *Scheduler) canRefill() bool {
	return s.refills.Len() > 0 && s.tally.count(queue.Queued) < s.limits.capacity/2
}

// refill moves the oldest parked jobs into the bucket, up to half of it.
func (s *Scheduler) refill() {
	for n := 0; n < stepLimit && s.canRefill(); n++ {
		k, _ := s.refills.First()
		j := s.jobs.first(k.parked)
		status := j.Status
		status.State = queue.Queued
		s.move(j, status)
	}
}
