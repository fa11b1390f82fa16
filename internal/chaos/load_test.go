//go:build linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/chaos/history"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const retryPause = 100 * time.Millisecond

var padding = strings.Repeat(".", 100)

// A load is the clients of one queue, and what they have seen.
type load struct {
	shape
	r *rig

	mu        sync.Mutex
	seen      history.Queue
	byBody    map[string]*history.Job
	held      []*history.Job  // accepted and not cancelled yet, if nobody pulls
	releases  []time.Duration // when pulls returned jobs
	lastFlow  time.Duration   // when the newest pull that has been settled, or cancellation, was sent
	unsettled int             // requests to end a job that are under way
}

func newLoad(r *rig, s shape) *load {
	return &load{shape: s, r: r, byBody: make(map[string]*history.Job), seen: history.Queue{
		Name: s.name, Pace: s.pace, KeyPace: s.keyPace, CostPace: s.costPace, Capacity: s.capacity,
	}}
}

func (l *load) locked(change func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	change()
}

func about(random *rand.Rand, mean time.Duration) time.Duration {
	return mean/2 + time.Duration(random.Int64N(int64(mean)))
}

// produce submits batches until offering ends, and finds out what became of each job.
func (l *load) produce(ctx, offering context.Context, door int, random *rand.Rand) {
	for n := 0; pause(offering, about(random, l.every)); {
		jobs, subs := make([]*history.Job, l.batch), make([]wire.Submission, l.batch)
		for i := range jobs {
			n++
			j := &history.Job{
				Name: fmt.Sprintf("%s-%d-%d", l.name, door, n), Key: fmt.Sprint("k", min(random.IntN(l.keys), random.IntN(l.keys))), // the first are the busiest
				Cost: 1 + random.IntN(max(1, int(l.costPace.Burst))), Accepted: history.Span{Sent: l.r.now()},
			}
			sub := queue.Submission{Key: j.Key, Cost: int64(j.Cost), IdempotencyKey: j.Name, Payload: queue.Payload{Body: []byte(j.Name + padding)}}
			if l.parks {
				if sub.Deferrable = new(random.IntN(4) == 0); random.IntN(50) == 0 {
					sub.Delay, sub.Priority = about(random, time.Second), queue.High
				}
			}
			jobs[i], subs[i] = j, wire.SubmissionOf(&sub)
			l.locked(func() { l.seen.Jobs, l.byBody[string(sub.Body)] = append(l.seen.Jobs, j), j })
		}
		l.submit(ctx, door, jobs, subs)
	}
}

// submit repeats a job that may have been stored until it is accepted. A later
// refusal would not show that the first try is not still on its way.
func (l *load) submit(ctx context.Context, door int, jobs []*history.Job, subs []wire.Submission) {
	for try := 0; len(jobs) > 0 && (try == 0 || pause(ctx, retryPause)); try++ {
		var answer wire.BatchResponse
		if l.r.call(ctx, door+try, l.name, "batch", wire.BatchRequest{Jobs: subs}, &answer) != nil || len(answer.Results) != len(jobs) {
			continue
		}
		left := 0
		l.mu.Lock()
		for i, result := range answer.Results {
			switch j := jobs[i]; {
			case result.Job != nil:
				if j.ID, j.Accepted.Answered = result.ID, l.r.now(); l.pull == 0 {
					l.held = append(l.held, j)
				}
			case try == 0 && strings.HasSuffix(result.Error.Code, "_full"):
				j.Refused = true
			default:
				jobs[left], subs[left] = j, subs[i]
				left++
			}
		}
		l.mu.Unlock()
		jobs, subs = jobs[:left], subs[:left]
	}
}

// consume pulls through one door. Most pulls do not wait, which pins their hand-overs down closely.
func (l *load) consume(ctx context.Context, door int, random *rand.Rand) {
	for pause(ctx, about(random, l.think)) {
		pull := wire.PullRequest{Max: &l.pull, Wait: []string{"0s", "0s", "0s", "1s"}[random.IntN(4)]}
		var answer wire.PullResponse
		span := history.Span{Sent: l.r.now()}
		err := l.r.call(ctx, door, l.name, "pull", pull, &answer)
		span.Answered = l.r.now()

		var settlements []wire.Settlement
		var endings []*history.Ending
		l.mu.Lock()
		if l.seen.Pulls++; err == nil && len(answer.Jobs) > 0 {
			l.releases = append(l.releases, span.Answered)
		}
		for _, got := range answer.Jobs {
			body := string(got.Job().Body)
			j := l.byBody[body]
			if j == nil || j.Key != got.Key {
				l.seen.Strangers = append(l.seen.Strangers, body)
				continue
			}
			lease, ending := history.Lease{Pull: span, ID: got.ID, Attempt: got.Attempt}, new(history.Ending)
			switch luck := random.IntN(200); {
			case luck == 0 && got.Attempt == 1: // the consumer dies with it
			case luck < 6 && got.Attempt == 1:
				settlements, endings = append(settlements, wire.Settlement{Lease: got.Lease, Outcome: "retry"}), append(endings, ending)
			default:
				lease.Done = ending
				settlements, endings = append(settlements, wire.Settlement{Lease: got.Lease, Outcome: "done"}), append(endings, ending)
			}
			j.Leases = append(j.Leases, lease)
		}
		l.unsettled++
		l.mu.Unlock()
		l.settle(ctx, door+random.IntN(2), settlements, endings)
		l.locked(func() {
			if l.unsettled--; len(answer.Jobs) > 0 {
				l.lastFlow = max(l.lastFlow, span.Sent)
			}
		})
	}
}

func (l *load) settle(ctx context.Context, door int, settlements []wire.Settlement, endings []*history.Ending) {
	sent := l.r.now()
	for try := 0; len(endings) > 0 && (try == 0 || pause(ctx, retryPause)); try++ {
		var answer wire.SettleResponse
		err := l.r.call(ctx, door+try, l.name, "settle", wire.SettleRequest{Settlements: settlements}, &answer)
		if err != nil || len(answer.Results) != len(endings) {
			continue
		}
		left := 0
		for i, result := range answer.Results {
			if !result.OK && result.Error.Code != queue.ErrLeaseLost.Code {
				settlements[left], endings[left] = settlements[i], endings[i]
				left++
				continue
			}
			// A repeat of a done that took effect is confirmed, for as long as the job is kept.
			forgotten := !result.OK && strings.Contains(result.Error.Detail, "no longer kept")
			*endings[i] = history.Ending{Span: history.Span{Sent: sent, Answered: l.r.now()}, Confirmed: result.OK, Unsure: try > 0 && forgotten}
		}
		settlements, endings = settlements[:left], endings[:left]
	}
}

// cancel makes room in a queue that nobody pulls from, a job at a time.
func (l *load) cancel(ctx context.Context, random *rand.Rand) {
	for pause(ctx, retryPause) {
		var j *history.Job
		l.locked(func() {
			if len(l.held) > 0 {
				j, l.held = l.held[0], l.held[1:]
				l.unsettled++
			}
		})
		if j == nil {
			continue
		}
		ending := &history.Ending{Span: history.Span{Sent: l.r.now()}}
		for try, first := 0, random.IntN(3); try == 0 || pause(ctx, retryPause); try++ {
			node := l.r.nodes[(first+try)%3]
			err := request(ctx, timeout, http.MethodDelete, node.addr+"/v1/queues/"+l.name+"/jobs/"+j.ID, nil, nil)
			if refused, ok := errors.AsType[refusal](err); err == nil || ok && refused.Status != http.StatusServiceUnavailable {
				ending.Answered, ending.Confirmed = l.r.now(), err == nil
				break
			}
		}
		l.locked(func() { j.Cancel, l.lastFlow, l.unsettled = ending, max(l.lastFlow, ending.Sent), l.unsettled-1 })
	}
}

// watch notes the fullest that the queue says it is.
func (l *load) watch(ctx context.Context, random *rand.Rand) {
	for pause(ctx, about(random, 500*time.Millisecond)) {
		if s, err := l.r.status(random.IntN(3), l.name); err == nil {
			l.locked(func() { l.seen.MostQueued = max(l.seen.MostQueued, s.Counts.Queued) })
		}
	}
}
