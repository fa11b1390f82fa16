package natsapi

import (
	"context"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/shaper/internal/service"
)

// envelopeRoom is left in a message for what a job has beside its body.
const envelopeRoom = 32 * units.KiB

// MaxBody returns the largest body that fits one NATS message, in base64 and with the rest of its job.
func MaxBody(maxPayload int64) int64 { return max(0, maxPayload-envelopeRoom) / 4 * 3 }

func (a *API) pull(r *request, q *service.Queue) error {
	if r.Reply == "" {
		return queue.ErrInvalid.Withf("a pull needs a reply subject")
	}
	err := r.reserve(q.Shares.Consumers, taskOverhead)
	if err != nil {
		return err
	}
	return a.spawnFor(r, func(ctx context.Context) error {
		limit := a.conn.MaxPayload()
		jobs, err := a.svc.Pull(a.pulls, q, r.Data, MaxBody(limit), &r.held)
		if err != nil {
			return err
		}
		data, sent := fit(jobs, int(limit))
		answer := &nats.Msg{Subject: r.Reply, Data: data}
		if sent > 0 {
			answer.Reply = a.bounces.expect(q, service.Leases(jobs[:sent]))
		}
		if a.conn.PublishMsg(answer) != nil {
			sent = 0
		}
		r.send(nil, 0)
		if sent < len(jobs) {
			q.GiveBack(ctx, service.Leases(jobs[sent:]))
		}
		return nil
	})
}

// fit returns an answer of at most limit bytes, and how many of the jobs it
// holds. Escapes can make text six times larger, so it may resort to base64.
func fit(jobs []queue.Job, limit int) (data []byte, n int) {
	response := wire.PullResponse{Jobs: wire.JobsOf(jobs)}
	for encoded := false; ; encoded = true {
		data, err := wire.Marshal(response)
		if err == nil && len(data) <= limit || len(response.Jobs) == 0 {
			return data, len(response.Jobs)
		}
		if encoded {
			response.Jobs = response.Jobs[:len(response.Jobs)*3/4]
			continue
		}
		for i, job := range response.Jobs {
			if text, _ := wire.Marshal(job.Body); len(text) > len(jobs[i].Body)/3*4+8 {
				job.Body, job.BodyBase64 = nil, jobs[i].Body
			}
		}
	}
}

func (a *API) settle(r *request, q *service.Queue) error {
	err := r.reserve(q.Shares.Consumers, taskOverhead)
	if err != nil {
		return err
	}
	return a.spawnFor(r, func(ctx context.Context) error {
		response, err := a.svc.Settle(ctx, q, r.Data, &r.held, r.held.Size())
		if err != nil {
			return err
		}
		for _, result := range response.Results {
			if result.Error != nil {
				r.noteRefusal(result.Err())
			}
		}
		reply(r, response, 0)
		return nil
	})
}

// bounceWithin is how long the NATS server is given to say that an answer reached nobody.
const bounceWithin = 2 * time.Second

// bounces finds the pullers that have left. NATS has no hang-up, but it answers
// "no responders" to a message with a reply subject that nobody is subscribed to.
type bounces struct {
	inbox string

	mu sync.Mutex
	// Answers by number: those sent since turned, and those of the spell before.
	recent, older map[uint64]answered
	turned        time.Time
	count         uint64
}

type answered struct {
	queue  *service.Queue
	leases []string
}

// expect returns the reply subject for an answer with the given leases.
func (b *bounces) expect(q *service.Queue, leases []string) string {
	b.mu.Lock()
	defer b.mu.Unlock()
	if time.Since(b.turned) > bounceWithin {
		b.older, b.recent, b.turned = b.recent, make(map[uint64]answered), time.Now()
	}
	b.count++
	b.recent[b.count] = answered{q, leases}
	return b.inbox + strconv.FormatUint(b.count, 10)
}

func (b *bounces) find(subject string) (answered, bool) {
	number, _ := strconv.ParseUint(strings.TrimPrefix(subject, b.inbox), 10, 64) // no answer has the number 0
	b.mu.Lock()
	defer b.mu.Unlock()
	found, ok := b.recent[number]
	if !ok {
		found, ok = b.older[number]
	}
	delete(b.recent, number)
	delete(b.older, number)
	return found, ok
}

func (a *API) bounced(msg *nats.Msg) {
	if len(msg.Data) > 0 || msg.Header.Get("Status") != "503" {
		return // a consumer that answers whatever it is sent
	}
	if lost, ok := a.bounces.find(msg.Subject); ok {
		_ = a.spawn(func(ctx context.Context) { lost.queue.GiveBack(ctx, lost.leases) }) // or the leases lapse
	}
}
