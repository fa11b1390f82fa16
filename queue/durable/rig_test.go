package durable

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/queue"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A driver does to a queue what should succeed, and fails the test if it does not.
type driver struct {
	t *testing.T
	q *Queue
}

// A rig is a queue on a memStream, in simulated time.
type rig struct {
	driver
	cfg      queue.Config
	opts     Options
	stream   *memStream
	wallStep atomic.Int64
	diskFull atomic.Bool
	looks    atomic.Int64 // at the disk, which the cleaner takes whenever it wakes
}

func simulate(t *testing.T, cfg queue.Config, test func(*testing.T, *rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{driver: driver{t: t}, cfg: cfg, stream: newMemStream()}
		r.opts = Options{Logger: slog.New(slog.DiscardHandler), Accepting: r.accepting, Clock: localClock(r.wall)}
		r.open()
		test(t, r)
	})
}

func (r *rig) wall() time.Time { return time.Now().Add(time.Duration(r.wallStep.Load())) }

func (r *rig) accepting() error {
	if r.looks.Add(1); r.diskFull.Load() {
		return errors.New("the disk is nearly full")
	}
	return nil
}

func rate(text string) algorithms.Rate {
	r, err := algorithms.ParseRate(text)
	if err != nil {
		panic(err)
	}
	return r
}

func paced(text string) queue.Config {
	cfg := queue.DefaultConfig()
	cfg.Rate = rate(text)
	return cfg
}

func pacedPerKey(text string) queue.Config {
	cfg := queue.DefaultConfig()
	cfg.Capacity, cfg.PerKey = 100_000, &queue.PerKey{KeyLimits: queue.KeyLimits{Rate: rate(text)}}
	return cfg
}

// begin starts an owner, and returns when it can go no further without time passing.
func (r *rig) begin() {
	r.t.Helper()
	q, err := start(r.stream, "orders", r.cfg, r.opts)
	r.must(err)
	r.q = q
	r.t.Cleanup(q.Close)
	synctest.Wait()
}

func (r *rig) open() {
	r.t.Helper()
	r.begin()
	r.must(r.q.Ready())
}

// crash ends the owner with nothing more reaching the stream.
func (r *rig) crash() {
	r.stream = r.stream.snapshot()
	r.q.Close()
}

func (r *rig) restart() {
	r.t.Helper()
	r.q.Close()
	r.open()
}

// eitherStop runs a test once for an owner that is closed and once for one that dies.
func eitherStop(t *testing.T, cfg queue.Config, test func(t *testing.T, r *rig, stop func())) {
	t.Run("close", func(t *testing.T) {
		simulate(t, cfg, func(t *testing.T, r *rig) { test(t, r, func() { r.q.Close() }) })
	})
	t.Run("crash", func(t *testing.T) {
		simulate(t, cfg, func(t *testing.T, r *rig) { test(t, r, r.crash) })
	})
}

func (d *driver) must(err error) {
	d.t.Helper()
	if err != nil {
		d.t.Fatal(err)
	}
}

func body(text string) queue.Submission {
	return queue.Submission{Payload: queue.Payload{Body: []byte(text)}}
}

func (d *driver) offer(sub queue.Submission) queue.Admission {
	return d.q.Submit(d.t.Context(), sub)[0]
}

func (d *driver) submit(sub queue.Submission) queue.Job {
	d.t.Helper()
	a := d.offer(sub)
	d.must(a.Err)
	return a.Job
}

// fill submits n jobs like the given one, each with its number before the body.
func (d *driver) fill(n int, like queue.Submission) []queue.Job {
	d.t.Helper()
	subs, jobs := make([]queue.Submission, n), make([]queue.Job, n)
	for i := range subs {
		subs[i] = like
		subs[i].Body = fmt.Appendf(nil, "<%d>%s", i, like.Body)
	}
	for i, a := range d.q.Submit(d.t.Context(), subs...) {
		d.must(a.Err)
		jobs[i] = a.Job
	}
	return jobs
}

func (d *driver) pull(most int, wait time.Duration) []queue.Job {
	d.t.Helper()
	jobs, err := d.q.Pull(d.t.Context(), Pull{Max: most, Wait: wait})
	d.must(err)
	return jobs
}

// next returns the job that leaves within the wait.
func (d *driver) next(wait time.Duration) queue.Job {
	d.t.Helper()
	jobs := d.pull(1, wait)
	if len(jobs) != 1 {
		d.t.Fatalf("got %d jobs within %v, want 1; the queue is %+v", len(jobs), wait, d.q.Status())
	}
	return jobs[0]
}

func (d *driver) none(wait time.Duration) {
	d.t.Helper()
	if jobs := d.pull(1, wait); len(jobs) != 0 {
		d.t.Fatalf("job %d left, and none should have", jobs[0].Seq)
	}
}

func settlements(outcome queue.Outcome, jobs []queue.Job) []queue.Settlement {
	all := make([]queue.Settlement, len(jobs))
	for i := range jobs {
		all[i] = queue.Settlement{Lease: jobs[i].Lease, Outcome: outcome}
	}
	return all
}

func (d *driver) settle(outcome queue.Outcome, jobs ...queue.Job) {
	d.t.Helper()
	d.must(d.report(settlements(outcome, jobs)...))
}

func (d *driver) report(all ...queue.Settlement) error {
	refusals, err := d.q.Settle(d.t.Context(), all...)
	return errors.Join(append(refusals, err)...)
}

// drain pulls n jobs and settles each with the outcome.
func (d *driver) drain(n int, outcome queue.Outcome) (all []queue.Job) {
	d.t.Helper()
	for len(all) < n {
		jobs := d.pull(min(n-len(all), 500), 20*time.Second)
		if len(jobs) == 0 {
			d.t.Fatalf("only %d of %d jobs left; the queue is %+v", len(all), n, d.q.Status())
		}
		d.settle(outcome, jobs...)
		all = append(all, jobs...)
	}
	return all
}

func (d *driver) job(id string) queue.Job {
	d.t.Helper()
	j, err := d.q.Job(d.t.Context(), id)
	d.must(err)
	return j
}

func (d *driver) setPaused(paused bool) {
	d.t.Helper()
	d.must(d.q.SetPaused(d.t.Context(), queue.Target{}, paused))
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

func between(t *testing.T, what string, got, least, most time.Duration) {
	t.Helper()
	if got < least || got > most {
		t.Fatalf("%s: got %v, want %v to %v", what, got, least, most)
	}
}

// about allows the 10 ms that the pace promise does.
func about(t *testing.T, what string, got, want time.Duration) {
	t.Helper()
	between(t, what, got, want-10*time.Millisecond, want+10*time.Millisecond)
}

func refused(t *testing.T, err error, want *queue.Error, saying string) {
	t.Helper()
	if !errors.Is(err, want) || !strings.Contains(err.Error(), saying) {
		t.Fatalf("got the error %v, want %v saying %q", err, want, saying)
	}
}

// long skips a test under -short, with which CI runs the tests a second time for the race detector.
func long(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("this test is long")
	}
}
