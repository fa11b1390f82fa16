package workers

import (
	"encoding/base64"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const (
	// itemOverhead covers an item's names and numbers in the request, and also
	// its result in the answer, which over NATS must fit one message too.
	itemOverhead = 512
	// escaped is the most that JSON makes of one byte of text: \u0001.
	escaped = 6
)

// A piece is the part of a list that goes in one request. Sizes are upper
// bounds, so that nothing is encoded twice. An item that seems too large goes
// alone, and the transport, which knows its true size, decides.
type piece struct {
	limit, count, size int
}

// add takes one more item, and reports false if there is no room for it.
func (p *piece) add(size int) bool {
	if p.count > 0 && (p.count == wire.MaxBatch || p.size+size > p.limit) {
		return false
	}
	p.count++
	p.size += size
	return true
}

func submissionSize(s *queue.Submission) int {
	text := len(s.Key) + len(s.IdempotencyKey) + len(s.ContentType) + len(s.Traceparent)
	for name, value := range s.Meta {
		text += len(name) + len(value) + 1
	}
	return itemOverhead + escaped*text + base64.StdEncoding.EncodedLen(len(s.Body))
}

func settlementSize(s *queue.Settlement) int {
	return itemOverhead + escaped*(len(s.Lease)+len(s.Error)) + base64.StdEncoding.EncodedLen(len(s.Result))
}
