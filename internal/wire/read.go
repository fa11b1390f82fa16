package wire

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"slices"
	"time"
)

// readUsual reads the messages that carry jobs, from valid UTF-8, to the same
// result as encoding/json and several times faster. It reports false and leaves
// v alone for any other, and for one with a refusal, a null or a fault, or past a bound.
func readUsual[T any](data []byte, v *T) bool {
	r := reader{scanner[[]byte]{rest: data}}
	var got T
	var ok bool
	switch got := any(&got).(type) {
	case *Job:
		ok = r.job(got)
	case *PublishAck:
		ok = r.object(func(name []byte) (ok bool) {
			if string(name) == "stream" {
				got.Stream, ok = r.text()
				return ok
			}
			if got.Job == nil {
				got.Job = new(Job)
			}
			return r.jobMember(got.Job, name)
		})
	case *PullResponse:
		got.Jobs, ok = readList(&r, "jobs", func(j **Job) bool { *j = new(Job); return r.job(*j) })
	case *BatchResponse:
		got.Results, ok = readList(&r, "results", func(a *Admission) bool { a.Job = new(Job); return r.job(a.Job) })
	case *SettleResponse:
		got.Results, ok = readList(&r, "results", r.settled)
	case *BatchRequest:
		got.Jobs, ok = readList(&r, "jobs", r.submission)
	case *SettleRequest:
		got.Settlements, ok = readList(&r, "settlements", r.settlement)
	}
	if r.skipSpace(); !ok || len(r.rest) > 0 {
		return false
	}
	*v = got
	return true
}

type reader struct{ scanner[[]byte] }

// readList reads an object whose one member is a list of up to [MaxBatch] objects.
func readList[T any](r *reader, name string, read func(*T) bool) (items []T, ok bool) {
	if !r.take('{') || string(r.name()) != name || !r.take('[') {
		return nil, false
	}
	items = make([]T, 0, min(MaxBatch, bytes.Count(r.rest, []byte("{"))))
	for more := !r.take(']'); more; more = !r.take(']') {
		if len(items) == cap(items) || len(items) > 0 && !r.take(',') {
			return nil, false
		}
		if items = items[:len(items)+1]; !read(&items[len(items)-1]) {
			return nil, false
		}
	}
	return items, r.take('}')
}

func (r *reader) job(j *Job) bool {
	return r.object(func(name []byte) bool { return r.jobMember(j, name) })
}

func (r *reader) jobMember(j *Job, name []byte) (ok bool) {
	var n int64
	var word []byte
	switch string(name) {
	case "id":
		j.ID, ok = r.text()
	case "seq":
		n, ok = r.whole()
		j.Seq = uint64(n)
	case "queue":
		j.Queue, ok = r.text()
	case "key":
		j.Key, ok = r.text()
	case "state":
		word, ok = r.plain()
		ok = ok && j.State.UnmarshalText(word) == nil
	case "duplicate":
		j.Duplicate, ok = r.truth()
	case "position":
		n, ok = r.whole()
		j.Position = new(int(n))
	case "eta":
		ok = r.time(&j.ETA)
	case "cost":
		j.Cost, ok = r.whole()
	case "priority":
		word, ok = r.plain()
		ok = ok && j.Priority.UnmarshalText(word) == nil
	case "deferrable":
		j.Deferrable, ok = r.truth()
	case "attempt":
		n, ok = r.whole()
		j.Attempt = int(n)
	case "created_at":
		ok = r.time(&j.CreatedAt)
	case "ended_at":
		ok = r.time(&j.EndedAt)
	case "lease":
		j.Lease, ok = r.text()
	case "lease_ms":
		j.LeaseMS, ok = r.whole()
	case "content_type":
		j.ContentType, ok = r.text()
	case "traceparent":
		j.Traceparent, ok = r.text()
	case "meta":
		ok = r.meta(&j.Meta)
	case "body":
		j.Body, ok = given(r.text())
	case "body_base64":
		j.BodyBase64, ok = r.binary()
	case "result":
		j.Result, ok = given(r.text())
	case "result_base64":
		j.ResultBase64, ok = r.binary()
	case "last_error":
		j.LastError, ok = r.text()
	}
	return ok
}

func (r *reader) submission(s *Submission) bool {
	return r.object(func(name []byte) (ok bool) {
		switch string(name) {
		case "body":
			s.Body, ok = r.value()
		case "body_base64":
			s.BodyBase64, ok = given(r.payload())
		case "key":
			s.Key, ok = r.field()
		case "cost":
			s.Cost, ok = r.value()
			ok = ok && len(s.Cost) <= maxFieldBytes
		case "deferrable":
			s.Deferrable, ok = given(r.truth())
		case "priority":
			s.Priority, ok = r.field()
		case "delay":
			s.Delay, ok = r.field()
		case "ttl":
			s.TTL, ok = r.field()
		case "idempotency_key":
			s.IdempotencyKey, ok = r.field()
		case "content_type":
			s.ContentType, ok = r.field()
		case "traceparent":
			s.Traceparent, ok = r.field()
		case "meta":
			ok = r.meta(&s.Meta)
		}
		return ok
	})
}

func (r *reader) settlement(s *Settlement) bool {
	return r.object(func(name []byte) (ok bool) {
		switch string(name) {
		case "lease":
			s.Lease, ok = r.field()
		case "outcome":
			s.Outcome, ok = r.field()
		case "after":
			s.After, ok = r.field()
		case "result":
			s.Result, ok = r.value()
		case "result_base64":
			s.ResultBase64, ok = given(r.payload())
		case "error":
			s.Error, ok = r.payload()
		}
		return ok
	})
}

func (r *reader) settled(s *Settled) bool {
	return r.object(func(name []byte) (ok bool) {
		s.OK, ok = r.truth()
		return ok && string(name) == "ok"
	})
}

func given[T any](v T, ok bool) (*T, bool) { return &v, ok }

// field reads a string of up to maxFieldBytes, and does not look beyond them.
func (r *reader) field() (string, bool) {
	r.skipSpace()
	near := scanner[[]byte]{rest: r.rest[:min(len(r.rest), maxFieldBytes)]}
	before := len(near.rest)
	text, ok := near.text()
	r.rest = r.rest[before-len(near.rest):]
	return text, ok
}

// payload reads a string that may be long. A long one with escapes is left to
// decode, which copies it only once.
func (r *reader) payload() (string, bool) {
	text, ok := r.plain()
	if ok {
		return string(text), true
	}
	return r.field()
}

func (r *reader) value() (json.RawMessage, bool) {
	value, ok := r.scalar()
	return slices.Clip(value), ok
}

func (r *reader) time(t *time.Time) bool {
	text, ok := r.plain()
	return ok && t.UnmarshalText(text) == nil
}

func (r *reader) binary() ([]byte, bool) {
	text, ok := r.plain()
	data, err := base64.StdEncoding.AppendDecode([]byte{}, text)
	return data, ok && err == nil
}

func (r *reader) meta(meta *map[string]string) bool {
	if *meta == nil {
		*meta = make(map[string]string)
	}
	return r.object(func(name []byte) (ok bool) {
		if len(name) == 0 || len(name) > maxMetaBytes {
			return false
		}
		(*meta)[string(name)], ok = r.field()
		return ok && len(*meta) <= maxMetaEntries
	})
}
