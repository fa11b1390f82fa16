package wire

import "strconv"

// jobRoom is about what a job takes in JSON beside its texts and bytes.
const jobRoom = 320

// writeUsual writes the messages that carry jobs, byte for byte as encoding/json
// would and several times faster. It reports false for any other.
func writeUsual[T any](v *T) ([]byte, bool) {
	var w writer
	switch v := any(v).(type) {
	case **Job:
		w.grow((*v).room())
		w.jobObject(*v)
	case *PublishAck:
		if v.Error != nil {
			return nil, false
		}
		w.grow(jobRoom)
		w.raw("{").optional("stream", v.Stream).job(v.Job).raw("}")
	case *PullResponse:
		writeList(&w, "jobs", v.Jobs, func(j **Job) int { return (*j).room() }, func(j **Job) { w.jobObject(*j) })
		w.refusal(v.Error).raw("}")
	case *JobPage:
		writeList(&w, "jobs", v.Jobs, func(j **Job) int { return (*j).room() }, func(j **Job) { w.jobObject(*j) })
		w.optional("cursor", v.Cursor).raw("}")
	case *BatchResponse:
		writeList(&w, "results", v.Results, func(a *Admission) int { return a.room() }, func(a *Admission) {
			w.raw("{").job(a.Job).refusal(a.Error).raw("}")
		})
		w.refusal(v.Error).raw("}")
	case *SettleResponse:
		writeList(&w, "results", v.Results, func(*Settled) int { return len(`{"ok":true},`) }, func(s *Settled) {
			w.raw("{").mark("ok", s.OK).refusal(s.Error).raw("}")
		})
		w.refusal(v.Error).raw("}")
	case *BatchRequest:
		writeList(&w, "jobs", v.Jobs, (*Submission).room, w.submission)
		w.raw("}")
	case *SettleRequest:
		writeList(&w, "settlements", v.Settlements, (*Settlement).room, w.settlement)
		w.raw("}")
	default:
		return nil, false
	}
	return w.raw("\n").out, !w.failed
}

// The room methods guess a size, so that the output seldom has to grow.

func (j *Job) room() int {
	if j == nil {
		return jobRoom
	}
	room := jobRoom + len(j.Key) + (len(j.BodyBase64)+len(j.ResultBase64))*4/3
	for _, text := range [...]*string{j.Body, j.Result} {
		if text != nil {
			room += escapedLength(*text)
		}
	}
	return room
}

func (s *Submission) room() int { return 48 + len(s.Key) + len(s.Body) + lengthOf(s.BodyBase64) }
func (s *Settlement) room() int { return 64 + len(s.Error) + len(s.Result) + lengthOf(s.ResultBase64) }

func lengthOf(text *string) int {
	if text == nil {
		return 0
	}
	return len(*text)
}

// writeList opens an object and writes its first member.
func writeList[T any](w *writer, name string, items []T, room func(*T) int, write func(*T)) {
	size := 32
	for i := range items {
		size += room(&items[i])
	}
	w.grow(size)
	w.failed = items == nil
	w.raw("{").name(name).raw("[")
	for i := range items {
		if i > 0 {
			w.raw(",")
		}
		write(&items[i])
	}
	w.raw("]")
}

func (w *writer) jobObject(j *Job) {
	w.failed = w.failed || j == nil
	w.raw("{").job(j).raw("}")
}

// job writes the members of j, if there is one.
func (w *writer) job(j *Job) *writer {
	if j == nil {
		return w
	}
	w.name("id").text(j.ID).name("seq")
	w.out = strconv.AppendUint(w.out, j.Seq, 10)
	w.name("queue").text(j.Queue).name("key").text(j.Key).name("state").text(j.State.String()).mark("duplicate", j.Duplicate)
	if j.Position != nil {
		w.name("position").number(int64(*j.Position))
	}
	w.optionalTime("eta", j.ETA).optionalNumber("cost", j.Cost).name("priority").text(j.Priority.String())
	w.name("deferrable").raw(strconv.FormatBool(j.Deferrable)).name("attempt").number(int64(j.Attempt))
	w.name("created_at").time(j.CreatedAt).optionalTime("ended_at", j.EndedAt)
	w.optional("lease", j.Lease).optionalNumber("lease_ms", j.LeaseMS)
	w.optional("content_type", j.ContentType).optional("traceparent", j.Traceparent).meta(j.Meta)
	w.given("body", j.Body).binary("body_base64", j.BodyBase64).given("result", j.Result).binary("result_base64", j.ResultBase64)
	return w.optional("last_error", j.LastError)
}

func (w *writer) refusal(p *Problem) *writer {
	if p == nil {
		return w
	}
	w.name("error").raw("{").optional("title", p.Title).name("status").number(int64(p.Status))
	return w.name("code").text(p.Code).name("detail").text(p.Detail).optionalNumber("retry_after", p.RetryAfter).raw("}")
}

func (w *writer) submission(s *Submission) {
	w.raw("{").value("body", s.Body).given("body_base64", s.BodyBase64).optional("key", s.Key).value("cost", s.Cost)
	if s.Deferrable != nil {
		w.name("deferrable").raw(strconv.FormatBool(*s.Deferrable))
	}
	w.optional("priority", s.Priority).optional("delay", s.Delay).optional("ttl", s.TTL).optional("idempotency_key", s.IdempotencyKey)
	w.optional("content_type", s.ContentType).optional("traceparent", s.Traceparent).meta(s.Meta).raw("}")
}

func (w *writer) settlement(s *Settlement) {
	w.raw("{").name("lease").text(s.Lease).name("outcome").text(s.Outcome).optional("after", s.After)
	w.value("result", s.Result).given("result_base64", s.ResultBase64).optional("error", s.Error).raw("}")
}
