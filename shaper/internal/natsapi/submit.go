package natsapi

import (
	"context"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/service"
)

const (
	// maxLaneBytes keeps one slow queue from taking all of the service's buffers.
	maxLaneBytes = 128 * units.MiB
	// perRound is about the most jobs that a lane submits at once.
	perRound = 4 * wire.MaxBatch
	// answerRoom is more than a job or a refusal takes in an answer, beside its key.
	answerRoom = 480
)

// A lane holds one queue's submissions in their order of arrival, which a
// publisher that does not wait for answers relies on. Whatever gathers while
// some are being stored is submitted together. API.mu guards it.
type lane struct {
	queue   *service.Queue // as of the latest offer, so that a reload keeps the order
	waiting []offer
	bytes   int
	running bool
}

// An offer is the jobs of one request.
type offer struct {
	*request
	subs   []queue.Submission
	answer func([]queue.Admission)
}

func (a *API) submit(r *request, q *service.Queue) error {
	if r.Header == nil && r.Size() > len(r.Subject)+len(r.Reply)+len(r.Data) {
		// nats.go delivers such a message without them, and it would lose its key.
		return queue.ErrInvalid.Withf("the message's headers are malformed")
	}
	sub, err := wire.ParseHeaders(r.Header, r.Data)
	if err != nil {
		return err
	}
	return a.enqueue(q, offer{r, []queue.Submission{sub}, func(admissions []queue.Admission) {
		if err := admissions[0].Err; err != nil {
			r.refuse(err)
			return
		}
		reply(r, wire.PublishAck{Stream: wire.Stream(a.namespace, q.Name), Job: wire.JobOf(&admissions[0].Job)})
	}})
}

func (a *API) submitBatch(r *request, q *service.Queue) error {
	batch, err := service.ParseBatch(r.Data)
	if err != nil {
		return err
	}
	if limit := a.conn.MaxPayload(); r.Reply != "" && answerSize(batch) > limit {
		return queue.ErrBodyTooLarge.Withf("the answer to %d such jobs might not fit a NATS message of %s: send fewer at a time",
			batch.Len(), units.FormatSize(limit))
	}
	return a.enqueue(q, offer{r, batch.Submissions, func(admissions []queue.Admission) {
		response, err := batch.Response(admissions)
		if err != nil {
			r.refuse(err)
			return
		}
		for _, result := range response.Results {
			if result.Error != nil {
				r.noteRefusal(result.Err())
			}
		}
		reply(r, response)
	}})
}

// answerSize errs high.
func answerSize(batch *service.Batch) int64 {
	size := batch.Len() * answerRoom
	for i := range batch.Submissions {
		for _, b := range []byte(batch.Submissions[i].Key) {
			switch size++; {
			case b < ' ':
				size += len(`\u0000`) - 1
			case b == '"' || b == '\\' || b >= utf8.RuneSelf:
				size++
			}
		}
	}
	return int64(size)
}

func (a *API) enqueue(q *service.Queue, o offer) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	l := a.lanes[q.Name]
	if l == nil {
		l = new(lane)
		a.lanes[q.Name] = l
	}
	if l.bytes+o.held > maxLaneBytes {
		return queue.ErrUnavailable.Withf("jobs are arriving faster than the queue can store them")
	}
	l.queue, l.waiting, l.bytes = q, append(l.waiting, o), l.bytes+o.held
	if !l.running {
		l.running = true
		a.tasks.Go(func() { a.runLane(l) })
	}
	return nil
}

func (a *API) runLane(l *lane) {
	for {
		q, offers, subs := a.nextRound(l)
		if len(offers) == 0 {
			return
		}
		admissions := a.svc.Submit(context.Background(), q, subs...)
		for _, o := range offers {
			o.answer(admissions[:len(o.subs)])
			admissions = admissions[len(o.subs):]
		}
	}
}

// nextRound takes offers from the front of the lane. If there are none, the lane has stopped.
func (a *API) nextRound(l *lane) (q *service.Queue, offers []offer, subs []queue.Submission) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for ; len(l.waiting) > 0 && len(subs) < perRound; l.waiting = l.waiting[1:] {
		o := l.waiting[0]
		offers, subs = append(offers, o), append(subs, o.subs...)
		l.waiting[0], l.bytes = offer{}, l.bytes-o.held
	}
	l.running = len(offers) > 0
	return l.queue, offers, subs
}
