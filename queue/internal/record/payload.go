package record

import (
	"encoding/binary"
	"maps"
	"slices"

	"github.com/sluice/sluice/queue"
)

// EncodePayload returns p as a job record stores it.
func EncodePayload(p *queue.Payload) []byte {
	data := make([]byte, 0, len(p.ContentType)+len(p.Traceparent)+len(p.Body)+8)
	data = appendString(appendString(data, p.ContentType), p.Traceparent)
	data = binary.AppendUvarint(data, uint64(len(p.Meta)))
	if len(p.Meta) > 0 {
		for _, name := range slices.Sorted(maps.Keys(p.Meta)) {
			data = appendString(appendString(data, name), p.Meta[name])
		}
	}
	return append(data, p.Body...)
}

// DecodePayload is the inverse of [EncodePayload]. The body is never nil, and
// shares its memory with data.
func DecodePayload(data []byte) (queue.Payload, error) {
	r := reader{data: data}
	p := queue.Payload{ContentType: r.string(), Traceparent: r.string()}
	for n := r.uint(); n > 0 && r.err == nil; n-- {
		if p.Meta == nil {
			p.Meta = make(map[string]string)
		}
		name := r.string()
		p.Meta[name] = r.string()
	}
	p.Body = data[r.at:]
	return p, r.err
}
