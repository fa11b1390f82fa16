package forecast

import (
	"context"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/trace"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/queue/durable"
)

// A Setup names what to simulate.
type Setup struct {
	Config       string // the path of the file
	Limit, Queue string // one of the two

	Consumers int           // jobs worked on at once; 0 for any number
	Service   time.Duration // the work on one job
}

// Fields returns those that can be tuned.
func (s *Setup) Fields() []string {
	if s.Limit != "" {
		return []string{"rate", "burst"}
	}
	return strings.Fields("rate burst capacity cost_rate park_capacity per_key.rate per_key.burst per_key.capacity per_key.cost_rate")
}

// Names are what a [Setup] can name in its file.
type Names struct{ Queues, Limits []string }

// A Subject is a configured limit or queue, with the limits that it depends on.
type Subject interface {
	// Run simulates the subject as it is configured.
	Run(ctx context.Context, t *trace.Trace) (*Report, error)
	// Compare simulates a limit under each of the five algorithms. A field applies under those that have it.
	Compare(ctx context.Context, t *trace.Trace) (*Comparison, error)
	// Tune finds a whole value of the field that meets the goals while one less
	// does not. The field is one of [Setup.Fields].
	Tune(ctx context.Context, t *trace.Trace, field string, goals Goals) (*Tuning, error)
}

// A QueueSetup describes a [Queue] and what surrounds it.
type QueueSetup struct {
	Config queue.Config
	Start  time.Time // where its clock stands at first

	Consumers int           // as in [Setup]
	Service   time.Duration // likewise
	// Budgets is needed if the queue has any. Its clock must be the queue's Now.
	Budgets durable.Budgets
	// Left is told when a job stops waiting, and whether it is now active, expired
	// or dead. The jobs are numbered from 0 as they are accepted.
	Left func(job int, state queue.State)
}

// A Queue runs in simulated time. It is not safe for concurrent use.
type Queue interface {
	// Now returns the simulated time.
	Now() time.Time
	// Counts returns the jobs that the queue holds.
	Counts() queue.Counts
	// Submit returns the state in which a job is accepted, or a [*queue.Error].
	// The job can leave from the next call of RunUntil on.
	Submit(sub *queue.Submission) (queue.State, error)
	// RunUntil does all that is due up to and at the instant, and leaves the clock there.
	RunUntil(ctx context.Context, until time.Time) error
}
