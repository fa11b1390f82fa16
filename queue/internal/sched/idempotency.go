package sched

import (
	"crypto/sha256"
	"encoding/binary"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/ordered"
	"github.com/sluice/sluice/queue/internal/record"
)

type idempotencyEntry struct {
	record.Idempotency
	home uint64 // the frame with its latest record
}

// An idempotencyIndex outlives the jobs it names. Sequence order is age order.
type idempotencyIndex struct {
	byDigest map[[16]byte]ordered.Slot // nil while empty, as a map never shrinks
	bySeq    ordered.Table[idempotencyEntry]
}

func (x *idempotencyIndex) find(digest [16]byte) *idempotencyEntry {
	return x.bySeq.At(x.byDigest[digest])
}

// digest is stored, so it never changes.
func digest(sub *queue.Submission) record.Idempotency {
	scoped := binary.AppendUvarint(nil, uint64(len(sub.Key)))
	key, body := sha256.Sum256(append(append(scoped, sub.Key...), sub.IdempotencyKey...)), sha256.Sum256(deferred.Compared(&sub.Payload))
	return record.Idempotency{Digest: [16]byte(key[:]), BodySum: [8]byte(body[:])}
}

// repeat answers a submission whose idempotency key has made a job before.
func (s *Scheduler) repeat(first *idempotencyEntry, o *Offer) (View, error) {
	if first.BodySum != o.idempotency.BodySum {
		return View{}, queue.ErrIdempotencyConflict.Withf("this idempotency key was used before with another body")
	}
	s.counters.Duplicates++
	v := View{Job: record.Job{Status: record.Status{State: first.End}, Seq: first.Seq, Key: o.sub.Key, Created: first.At}}
	if j := s.jobs.Get(first.Seq); j != nil {
		v = s.view(j)
	}
	v.Duplicate = true
	return v, nil
}

func (s *Scheduler) applyIdempotency(frame uint64, rec *record.Idempotency) {
	index := &s.idempotency
	e := index.bySeq.Get(rec.Seq)
	if e == nil {
		if index.byDigest == nil {
			index.byDigest = make(map[[16]byte]ordered.Slot)
		}
		slot := index.bySeq.Add(rec.Seq)
		e, index.byDigest[rec.Digest] = index.bySeq.At(slot), slot
		s.ledger.live += idempotencyBytes
	}
	s.ledger.rehome(e.home, frame)
	*e = idempotencyEntry{Idempotency: *rec, home: frame}
}

func (s *Scheduler) applyDropIdempotency(e *idempotencyEntry) {
	index := &s.idempotency
	s.ledger.live -= idempotencyBytes
	s.ledger.rehome(e.home, 0)
	if delete(index.byDigest, e.Digest); len(index.byDigest) == 0 {
		index.byDigest = nil
	}
	index.bySeq.Remove(e.Seq)
}
