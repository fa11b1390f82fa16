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
	"sync/atomic"
	"time"

	"github.com/sluice/sluice/internal/chaos/history"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const retryPause = 100 * time.Millisecond

var padding, bulkyPadding = strings.Repeat(".", 100), strings.Repeat(".", 64*units.KiB)

// A load is the clients of one queue, and what they have seen.
type load struct {
	shape
	r    *rig
	site *site
	// A fault turns the clients of a bulky queue on and off. The others' are always on.
	producing, consuming atomic.Bool

	mu        sync.Mutex
	seen      history.Queue
	byName    map[string]*history.Job
	held      []*history.Job  // accepted and not cancelled yet, if nobody pulls
	releases  []time.Duration // when pulls returned jobs
	lastFlow  time.Duration   // when the newest pull that has been settled, or cancellation, was sent
	unsettled int             // requests to submit or end a job that are under way
	overQuota int             // jobs refused with storage_full
}

func newLoad(r *rig, at *site, s shape) *load {
	l := &load{shape: s, r: r, site: at, byName: make(map[string]*history.Job), seen: history.Queue{
		Name: s.name, Pace: s.pace, KeyPace: s.keyPace, CostPace: s.costPace, Capacity: s.capacity, LeaseTime: leaseTime,
	}}
	l.producing.Store(!s.bulky)
	l.consuming.Store(!s.bulky)
	return l
}

func (l *load) padding() string {
	if l.bulky {
		return bulkyPadding
	}
	return padding
}

// identify returns the job that was submitted with this key and body, or notes a stranger. l.mu is held.
func (l *load) identify(key, body string) *history.Job {
	name, whole := strings.CutSuffix(body, l.padding())
	j := l.byName[name]
	if j == nil || !whole || j.Key != key {
		l.seen.Strangers = append(l.seen.Strangers, body)
		return nil
	}
	return j
}

func (l *load) pickKey(random *rand.Rand) string {
	n := random.IntN(l.keys)
	if !l.pushed {
		n = min(n, random.IntN(l.keys)) // the first are the busiest
	}
	return fmt.Sprint("k", n)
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
		if !l.producing.Load() {
			continue
		}
		jobs, subs := make([]*history.Job, l.batch), make([]wire.Submission, l.batch)
		for i := range jobs {
			n++
			j := &history.Job{
				Name: fmt.Sprintf("%s-%d-%d", l.name, door, n), Key: l.pickKey(random),
				Cost: 1 + random.IntN(max(1, int(l.costPace.Burst))), Accepted: history.Span{Sent: l.r.now()},
			}
			sub := queue.Submission{Key: j.Key, Cost: int64(j.Cost), IdempotencyKey: j.Name, Payload: queue.Payload{Body: []byte(j.Name + l.padding())}}
			if l.parks {
				if sub.Deferrable = new(random.IntN(4) == 0); random.IntN(50) == 0 {
					sub.Delay, sub.Priority = about(random, time.Second), queue.High
				}
			}
			jobs[i], subs[i] = j, wire.SubmissionOf(&sub)
			l.locked(func() { l.seen.Jobs, l.byName[j.Name] = append(l.seen.Jobs, j), j })
		}
		l.locked(func() { l.unsettled++ })
		l.submit(ctx, door, jobs, subs)
		l.locked(func() { l.unsettled-- })
	}
}

// submit repeats a job that may have been stored until it is accepted. A later
// refusal would not show that the first try is not still on its way.
func (l *load) submit(ctx context.Context, door int, jobs []*history.Job, subs []wire.Submission) {
	for try := 0; len(jobs) > 0 && (try == 0 || pause(ctx, retryPause)); try++ {
		var answer wire.BatchResponse
		if l.site.call(ctx, door+try, l.name, "batch", wire.BatchRequest{Jobs: subs}, &answer) != nil || len(answer.Results) != len(jobs) {
			continue
		}
		left := 0
		l.mu.Lock()
		for i, result := range answer.Results {
			switch j := jobs[i]; {
			case result.Job != nil:
				j.ID, j.Seq, j.Accepted.Answered = result.ID, result.Seq, l.r.now()
				if l.cancelled() {
					l.held = append(l.held, j)
				}
			case try == 0 && strings.HasSuffix(result.Error.Code, "_full"):
				j.Refused = true
				if result.Error.Code == queue.ErrStorageFull.Code {
					l.overQuota++
				}
			case l.pushed && result.Error.Code == queue.ErrKeyFull.Code:
				// A failing key stays full, and waiting for it would leave the healthy ones without jobs. The job stays in doubt.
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
		if !l.consuming.Load() {
			continue
		}
		pull := wire.PullRequest{Max: &l.pull, Wait: []string{"0s", "0s", "0s", "1s"}[random.IntN(4)]}
		var answer wire.PullResponse
		span := history.Span{Sent: l.r.now()}
		err := l.site.call(ctx, door, l.name, "pull", pull, &answer)
		span.Answered = l.r.now()

		var settlements []wire.Settlement
		var endings []*history.Ending
		l.mu.Lock()
		if l.seen.Pulls++; err == nil && len(answer.Jobs) > 0 {
			l.releases = append(l.releases, span.Answered)
		}
		for _, got := range answer.Jobs {
			j := l.identify(got.Key, string(got.Job().Body))
			if j == nil {
				continue
			}
			lease, ending := history.Lease{Pull: span, ID: got.ID, Token: got.Lease, Attempt: got.Attempt}, new(history.Ending)
			switch luck := random.IntN(200); {
			case luck == 0 && got.Attempt == 1 && !l.bulky: // the consumer dies with it
				lease.Abandoned = true
			case luck < 6 && got.Attempt == 1:
				lease.Retry = ending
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
		err := l.site.call(ctx, door+try, l.name, "settle", wire.SettleRequest{Settlements: settlements}, &answer)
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
		if s, err := l.site.status(ctx, random.IntN(len(l.site.nodes)), l.name); err == nil {
			l.locked(func() { l.seen.MostQueued = max(l.seen.MostQueued, s.Counts.Queued) })
		}
	}
}

// drained objects until the queue is empty, and its clients have their answers.
func (l *load) drained() (err error) {
	l.locked(func() {
		if l.unsettled+len(l.held) > 0 {
			err = fmt.Errorf("a client of %s still waits for an answer", l.name)
		}
	})
	if err != nil {
		return err
	}
	s, err := l.site.status(l.r.ctx, 0, l.name)
	s.Counts.Dead = 0 // a dead job is reported as lost
	if err == nil && s.Counts != (queue.Counts{}) {
		err = fmt.Errorf("%s still holds %+v", l.name, s.Counts)
	}
	return err
}
