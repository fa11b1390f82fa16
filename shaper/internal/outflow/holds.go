package outflow

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// Beyond maxHeld messages or maxHeldKeys keys, a source reads no further.
const (
	maxHeld     = 100_000
	maxHeldKeys = 1_000
	// maxHeldBytes bounds the bodies of held messages that are kept in memory. The rest are read again.
	maxHeldBytes = 4 * units.MiB
	// longestHold is the delay that the most messages get. A new owner waits that long before it offers them.
	longestHold = 96 * time.Second
	// namedKeys is how many held keys a queue's status names.
	namedKeys = 10
)

// A message is one that the consumer has delivered, and that is not acknowledged.
type message struct {
	seq   uint64
	time  int64 // when the stream stored it, in Unix nanoseconds
	key   string
	reply string // takes its acknowledgement
	size  int
	sub   *queue.Submission // nil if it has to be read again
	kept  bool              // its body counts against maxHeldBytes
	done  bool              // it is a job, set aside, or gone from the stream
}

// A hold is the messages of one key that wait for room in the queue, in the stream's order.
type hold struct {
	key      string
	digest   string
	messages []*message
	reason   string // the last refusal; empty if none was offered yet
	offerAt  time.Time
	pause    time.Duration // before offerAt
	offer    int           // how many to offer then
}

// holds are the keys whose messages a source leaves unacknowledged while it takes those of the others.
type holds struct {
	byKey     map[string]*hold
	messages  int
	bytes     int // of those messages
	keptBytes int // of the bodies in memory
}

func (h *holds) full() bool { return h.messages >= maxHeld || len(h.byKey) >= maxHeldKeys }

// add holds a message, which may be held already.
func (h *holds) add(m *message) *hold {
	k := h.byKey[m.key]
	if k == nil {
		k = &hold{key: m.key, digest: keyDigest(m.key), offer: 1}
		h.byKey[m.key] = k
	}
	i, found := slices.BinarySearchFunc(k.messages, m.seq, func(held *message, seq uint64) int { return cmp.Compare(held.seq, seq) })
	if found {
		k.messages[i].reply = m.reply
		return k
	}
	m.key = k.key // one copy of it will do
	k.messages = slices.Insert(k.messages, i, m)
	h.messages, h.bytes = h.messages+1, h.bytes+m.size
	h.keepBody(m)
	return k
}

// keepBody counts the body that m has, or drops it if there is no room.
func (h *holds) keepBody(m *message) {
	switch {
	case m.kept:
	case m.sub != nil && h.keptBytes+m.size <= maxHeldBytes:
		m.kept, h.keptBytes = true, h.keptBytes+m.size
	default:
		m.sub = nil
	}
}

// dropDone removes those of a key's first n messages that are done, and returns how many.
func (h *holds) dropDone(k *hold, n int) (dropped int) {
	dropped = n
	for i, m := range slices.Backward(k.messages[:n]) {
		k.messages[i] = nil
		if !m.done {
			h.keepBody(m)
			dropped--
			k.messages[dropped] = m
			continue
		}
		h.messages, h.bytes = h.messages-1, h.bytes-m.size
		if m.kept {
			h.keptBytes -= m.size
		}
	}
	k.messages = k.messages[dropped:]
	if len(k.messages) == 0 {
		delete(h.byKey, k.key)
	}
	return dropped
}

// refused sets when the key's messages are next offered.
func (k *hold) refused(now time.Time, refusal *queue.Error) {
	k.pause = min(max(2*k.pause, soonestRoom), idleRoom)
	k.reason, k.offerAt = refusal.Detail, now.Add(min(max(k.pause, refusal.RetryAfter), latestRoom))
}

// redeliverAfter is how long the consumer should keep a held message before it delivers
// it again, so that no more than a thousand or 16 MiB of those come in a second. It is 0
// while the consumer's own ackWait does that. It grows in steps, since each step is stored.
func (h *holds) redeliverAfter() time.Duration {
	after := ackWait
	for after < min(longestHold, time.Duration(max(h.messages, h.bytes/(16*units.KiB)))*time.Millisecond) {
		after *= 2
	}
	if after == ackWait {
		return 0
	}
	return after
}

// status names the keys that were refused, those with the most messages first.
func (h *holds) status() (status queue.SourceStatus, messages int) {
	refused := slices.DeleteFunc(slices.Collect(maps.Values(h.byKey)), func(k *hold) bool { return k.reason == "" })
	slices.SortFunc(refused, func(a, b *hold) int { return cmp.Or(len(b.messages)-len(a.messages), cmp.Compare(a.key, b.key)) })
	status.HeldKeys = len(refused)
	for i, k := range refused {
		messages += len(k.messages)
		if i < namedKeys {
			status.Keys = append(status.Keys, queue.HeldKey{Key: k.key, Messages: len(k.messages), Reason: k.reason})
		}
	}
	return status, messages
}
