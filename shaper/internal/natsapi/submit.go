package natsapi

import (
	"context"
	"strings"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/buffers"
	"github.com/sluice/sluice/shaper/internal/service"
)

const (
	// perRound is about the most jobs that a lane submits at once, and maxRoundBytes about the most that they take.
	perRound, maxRoundBytes = 4 * wire.MaxBatch, 16 * units.MiB
	// answerRoom is more than a job or a refusal takes in an answer, beside its key.
	answerRoom = 480
)

var shed = wire.ProblemOf(queue.ErrUnavailable.Withf("the queue is refusing a flood of such messages, so this one was not read"))

// key returns the Sluice-Key header as it was sent.
func (r *request) key() string {
	for name, values := range r.Header {
		if strings.EqualFold(name, "Sluice-Key") && len(values) > 0 {
			return values[0]
		}
	}
	return ""
}

// A lane holds one queue's submissions in their order of arrival, which a
// publisher that does not wait for answers relies on. Whatever gathers while
// some are being stored is submitted together. API.mu guards it.
//
// A message is decoded only when its turn comes. Until then it takes no more than
// its size, and it does not hold up the messages for other queues behind it.
type lane struct {
	queue   *service.Queue // as of the latest request, so that a reload keeps the order
	waiting []*request
	running bool
}

// A round is the requests that a lane submits together.
type round struct {
	offers []offer
	subs   []queue.Submission
	held   buffers.Reservation // for what is made of the messages
	waited bool                // for room, which it does only once
}

// An offer is one request of a round.
type offer struct {
	*request
	batch *service.Batch // nil for a single job
	jobs  int            // how many of the round's subs are its own
}

// decodedSize returns the most that a request takes in a round, beside its message.
func (r *request) decodedSize() int {
	if r.verb == wire.VerbBatch {
		return wire.DecodedSize(r.Data)
	}
	return len(r.Data) + requestOverhead // the queue makes a copy of the body
}

// read adds a request's jobs to the round. size is its decodedSize.
func (ro *round) read(r *request, size int) error {
	before := ro.held.Size()
	err := ro.held.Resize(before + size)
	if err != nil && !ro.waited {
		ro.waited = true
		err = ro.held.Await(context.Background(), before+size)
	}
	switch {
	case err != nil:
	case r.verb == wire.VerbSubmit:
		err = ro.readJob(r)
	default:
		err = ro.readBatch(r, before)
	}
	if err != nil {
		ro.held.Force(before)
	}
	return err
}

func (ro *round) readJob(r *request) error {
	if r.Header == nil && r.size > len(r.Subject)+len(r.Reply)+len(r.Data) {
		// nats.go delivers such a message without them, and it would lose its key.
		return queue.ErrInvalid.Withf("the message's headers are malformed")
	}
	sub, err := wire.ParseHeaders(r.Header, r.Data)
	if err != nil {
		return err
	}
	ro.offers, ro.subs = append(ro.offers, offer{request: r, jobs: 1}), append(ro.subs, sub)
	return nil
}

func (ro *round) readBatch(r *request, heldBefore int) error {
	batch, err := service.ParseBatch(r.Data, &ro.held, heldBefore)
	if err != nil {
		return err
	}
	if limit := r.api.intake.MaxPayload(); r.Reply != "" && answerSize(batch) > limit {
		return queue.ErrBodyTooLarge.Withf("the answer to %d such jobs might not fit a NATS message of %s: send fewer at a time",
			batch.Len(), units.FormatSize(limit))
	}
	ro.offers, ro.subs = append(ro.offers, offer{r, batch, len(batch.Submissions)}), append(ro.subs, batch.Submissions...)
	return nil
}

func (o *offer) answerJob(queueName string, admission *queue.Admission) {
	if admission.Err != nil {
		o.refuse(admission.Err)
		return
	}
	o.api.svc.Floods.Accepted(o.Subject)
	reply(o.request, wire.PublishAck{Stream: wire.Stream(o.api.namespace, queueName), Job: wire.JobOf(&admission.Job)}, 0)
}

func (o *offer) answerBatch(admissions []queue.Admission) {
	response, err := o.batch.Response(admissions)
	if err != nil {
		o.refuse(err)
		return
	}
	refused := 0
	for _, result := range response.Results {
		if result.Error != nil {
			refused++
			o.noteRefusal(result.Err())
		}
	}
	// A full queue that drains takes a job or two of nearly every batch.
	if refused > len(response.Results)/2 {
		reply(o.request, response, o.charge(refused))
		return
	}
	o.api.svc.Floods.Accepted(o.Subject)
	reply(o.request, response, 0)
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

func (a *API) enqueue(r *request, q *service.Queue) error {
	if r.Reply == "" && a.svc.Floods.Sheds(r.Subject, r.key()) {
		a.unheard.note(r.Subject, shed)
		return nil
	}
	err := r.reserve(q.Shares.Waiting, 0)
	if err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	l := a.lanes[q.Name]
	if l == nil {
		l = new(lane)
		a.lanes[q.Name] = l
	}
	l.queue, l.waiting = q, append(l.waiting, r)
	if !l.running {
		l.running = true
		a.tasks.Go(func() { a.runLane(l) })
	}
	return nil
}

func (a *API) runLane(l *lane) {
	for {
		q, waiting := a.front(l)
		if len(waiting) == 0 {
			return
		}
		taken := a.runRound(q, waiting)
		a.mu.Lock()
		clear(l.waiting[:taken])
		l.waiting = l.waiting[taken:]
		a.mu.Unlock()
	}
}

// front returns the requests in the lane, which stay there. If there are none, the lane has stopped.
func (a *API) front(l *lane) (*service.Queue, []*request) {
	a.mu.Lock()
	defer a.mu.Unlock()
	l.running = len(l.waiting) > 0
	return l.queue, l.waiting
}

// runRound answers the first of the waiting requests, at least one, and returns how many.
func (a *API) runRound(q *service.Queue, waiting []*request) (taken int) {
	ro := &round{held: q.Shares.Submissions.Reservation()}
	defer ro.held.Release()
	defer func() {
		cause := recover()
		if cause != nil {
			a.logPanic(cause)
			for _, r := range waiting[:taken] {
				r.refuse(errPanicked)
			}
		}
	}()
	for taken < len(waiting) && len(ro.subs) < perRound {
		r := waiting[taken]
		size := r.decodedSize()
		if len(ro.offers) > 0 && ro.held.Size()+size > min(maxRoundBytes, ro.held.Room()) {
			break
		}
		taken++
		err := ro.read(r, size)
		if err != nil {
			r.refuse(err)
		}
	}
	if len(ro.offers) == 0 {
		return taken
	}
	admissions := a.svc.Submit(context.Background(), q, ro.subs...)
	for _, o := range ro.offers {
		if o.batch == nil {
			o.answerJob(q.Name, &admissions[0])
		} else {
			o.answerBatch(admissions[:o.jobs])
		}
		admissions = admissions[o.jobs:]
	}
	return taken
}
