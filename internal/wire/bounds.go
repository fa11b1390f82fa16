package wire

import (
	"bytes"

	"github.com/sluice/sluice/internal/deferred"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// The bounds of one job, as [queue.Submission.Validate] has them. A job that is
// past one is refused alone, and the rest of its batch goes in.
const (
	maxTextBytes   = 256
	maxMetaEntries = 32
	maxMetaBytes   = 8 * units.KiB
)

// The bounds of reading. Past one of these the whole request is refused, and the rest of it is not decoded.
const (
	// maxFieldBytes bounds the JSON of any value that is not tagged wire:"payload".
	maxFieldBytes = units.MiB
	// maxMembers bounds an object other than meta or a payload. Only one that repeats its names can have so many.
	maxMembers = 64
	// maxDepth bounds the arrays and objects within each other in a payload. It is encoding/json's.
	maxDepth = 10_000
)

var errTooManyMeta = queue.ErrInvalid.Withf("there are more than %d meta entries, which is the limit", maxMetaEntries)

// The memory that is taken beside texts and payloads, rounded up from what the types hold.
const (
	// entryOverhead covers a job from its decoding to its answer.
	entryOverhead = 1536
	// SettlementOverhead is enough for a settlement, once it is known to be one.
	SettlementOverhead = 512
	// metaOverhead covers a meta entry in the two maps that it passes through.
	metaOverhead = 192
)

// PayloadCopies is how many copies of a payload there may be beside its request:
// one out of its JSON, and one out of its base64 or into its record.
const PayloadCopies = 2

// DecodedSize returns the most memory that a JSON request takes beside data
// itself while it is read and answered. It errs high, and does not decode anything.
func DecodedSize(data []byte) int {
	return decodedSize(len(data), bytes.Count(data, []byte(","))+1, bytes.Count(data, []byte(":")))
}

// MaxDecodedSize returns the largest [DecodedSize] of a request of the given length.
func MaxDecodedSize(length int) int { return decodedSize(length, length+1, length) }

func decodedSize(length, entries, members int) int {
	return PayloadCopies*length + min(entries, MaxBatch)*entryOverhead + min(members, MaxBatch*(maxMetaEntries+1))*metaOverhead
}

// Overhead returns the memory that a submission takes on its way to the queue, beside its texts and its body.
func Overhead(s *queue.Submission) int { return entryOverhead + len(s.Meta)*metaOverhead }

// AnswerSize returns the most memory that a job takes while it is put into an answer, the job itself included.
func AnswerSize(j *queue.Job) int {
	body, result := deferred.Shown(j)
	texts := len(j.Key) + len(j.ContentType) + len(j.Traceparent) + len(j.LastError)
	for name, value := range j.Meta {
		texts += len(name) + len(value)
	}
	size := entryOverhead + len(j.Meta)*metaOverhead + (1+len(`\u0000`))*texts + len(j.Body) + len(j.Result)
	return size + payloadSize(body) + payloadSize(result)
}

// payloadSize returns at least the size of a payload's copy as a string, and of its JSON, in text or in base64.
func payloadSize(data []byte) int {
	size := 2*len(data) + len(data)/3
	for i := plainPrefix(data); i < len(data); i += 1 + plainPrefix(data[i+1:]) {
		if int(data[i]) < len(escapes) {
			size += len(escapes[data[i]]) - 1
		} else {
			size++ // the two characters beyond ASCII that are escaped double in length
		}
	}
	return size
}
