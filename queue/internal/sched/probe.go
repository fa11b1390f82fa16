package sched

import "github.com/sluice/sluice/queue"

// A Probe stands for an idempotency key within a key.
type Probe [16]byte

// ProbeOf needs no scheduler, like [Prepare].
func ProbeOf(sub *queue.Submission) Probe {
	return digest(&queue.Submission{Key: sub.Key, IdempotencyKey: sub.IdempotencyKey}).Digest
}

// Knows reports whether [Scheduler.Submit] would take the submission for a repeat.
func (s *Scheduler) Knows(p Probe) bool { return s.idempotency.find(p) != nil }
