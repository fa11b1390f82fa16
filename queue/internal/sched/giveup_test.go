package sched

import (
	"fmt"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/internal/record"
)

func (r *rig) wantDead(n int) {
	r.t.Helper()
	for r.s.NextDue() <= r.now {
		r.s.Advance(r.now)
	}
	if counts := r.s.Status(true).Counts; counts.Dead != n {
		r.t.Fatalf("at %v the queue holds %+v, want %d dead", r.elapsed(), counts, n)
	}
}

func TestGivingUpEndsTheJobsOfAReceiverThatIsGone(t *testing.T) {
	cfg := pushed(100, true)
	cfg.Retry.Attempts, cfg.Retry.GiveUpAfter = 3, time.Hour
	r := newRig(t, cfg)
	r.submit(2000, queue.Submission{})
	p := r.push(func(job Release) (queue.Settlement, time.Duration) {
		if used := job.Attempt - job.Spared; used > 3 {
			t.Fatalf("job %d is on attempt %d of 3", job.Seq, used)
		}
		return status502, ms
	})
	p.run(time.Hour - ms)
	r.wantDead(0)
	p.run(5 * ms)
	r.wantDead(2000)
}

func TestTheSettingReachesJobsThatAreAlreadyThere(t *testing.T) {
	r := newRig(t, config(1))
	for i := range 3000 {
		r.submit(1, queue.Submission{Key: fmt.Sprint(i % 2)})
	}
	r.submit(1, queue.Submission{Delay: 2 * time.Hour})
	r.must(r.s.SetPaused(queue.Target{Key: new("1")}, true))
	r.wait(time.Hour)
	r.cfg.Retry.GiveUpAfter = time.Hour
	r.s.Reconfigure(r.cfg)
	for range 5 {
		r.wait(2 * ms)
	}
	r.wantDead(1500)

	// The paused key's jobs have a whole hour ahead of them, and so has the delayed one once it is due.
	r.wait(time.Hour)
	r.must(r.s.SetPaused(queue.Target{Key: new("1")}, false))
	r.wait(time.Hour - sec)
	r.wantDead(1500)
	r.wait(sec)
	r.wantDead(3001)
}

func TestNothingIsWrittenThatAReaderCannotRead(t *testing.T) {
	cfg := config(1)
	r := newRig(t, cfg)
	r.s.SetReaders(record.Plain)
	r.cfg.Retry.GiveUpAfter = time.Hour
	r.s.Reconfigure(r.cfg)
	r.submit(1, queue.Submission{Key: "a"})
	for _, target := range []queue.Target{{}, {Key: new("a")}} {
		r.must(r.s.SetPaused(target, true))
		r.wait(5 * time.Hour)
		r.must(r.s.SetPaused(target, false))
	}
	r.clean()
	for _, f := range r.stored {
		if f.Version() != record.Plain || r.s.Format() != record.Plain {
			t.Fatalf("frame %d has version %d", f.Seq, f.Version())
		}
	}

	// What was held back is stored once it can be.
	r.s.SetReaders(record.Extended)
	r.flush()
	if r.restart(); r.s.Format() != record.Extended {
		t.Fatalf("the log needs version %d", r.s.Format())
	}
	r.wait(time.Hour - ms)
	r.wantDead(0)
	r.wait(ms)
	r.wantDead(1)

	// Without the setting, cleaning leaves a log that any release reads.
	r.s.Reconfigure(cfg)
	r.flush()
	if r.clean(); r.s.Format() != record.Plain || r.stored[0].Version() != record.Plain {
		t.Fatalf("the log still needs version %d", r.s.Format())
	}
}
