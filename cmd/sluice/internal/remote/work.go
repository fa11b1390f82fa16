package remote

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/cmd/sluice/internal/terminal"
	"github.com/sluice/sluice/queue"
	"github.com/sluice/sluice/workers"
)

// The exit statuses with a meaning of their own, which are those of sysexits.h.
const (
	exitDataErr  = 65
	exitTempFail = 75
)

// A worker runs one command for each job.
type worker struct {
	*session
	argv          []string
	consume       workers.ConsumeOptions
	timeout, rest time.Duration
	noResult      bool

	aborted context.Context // ends at the second signal
	stop    context.CancelCauseFunc
	writing sync.Mutex
}

// A report is what became of one run of the command.
type report struct {
	ID         string `json:"id"`
	Key        string `json:"key"`
	Attempt    int    `json:"attempt"`
	Outcome    string `json:"outcome"`
	DurationMS int64  `json:"duration_ms"`
	Error      string `json:"error,omitzero"`
}

func newWork() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "work QUEUE -- COMMAND [ARG...]",
		Short: "Run a command for each job",
		Long: `Run a command for each job, at the queue's pace and with no shell.

The body is on its standard input, and its standard output is the job's result.
SLUICE_JOB_ID, _QUEUE, _KEY, _ATTEMPT, _COST, _PRIORITY, _CREATED_AT,
_CONTENT_TYPE, _META and _META_<NAME>, and TRACEPARENT, describe the job.

Its exit status is the outcome:
  0      done
  65     the job is bad: it is dead at once
  75     the downstream pushed back: the job's key rests, and no attempt is used
  other  retry after the queue's backoff

SIGTERM or Ctrl-C lets running commands finish. A second signal stops them.`,
		Example: `  sluice work orders -- ./place-order
  sluice work pages --concurrency 8 --timeout 1m -- curl -fsS --data-binary @- http://127.0.0.1:9000/
  sluice work orders -- sh -c 'echo "$SLUICE_JOB_KEY: $(cat)" >&2'`,
		Args: func(cmd *cobra.Command, args []string) error {
			if cmd.ArgsLenAtDash() != 1 || len(args) < 2 {
				return errors.New("give a queue, then -- and a command: sluice " + cmd.Use)
			}
			return nil
		},
		ValidArgsFunction: func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
			if len(args) > 0 {
				return nil, cobra.ShellCompDirectiveDefault
			}
			return completeQueue(cmd, args, typed)
		},
	}
	var w worker
	option(cmd, &w.consume.Concurrency, "concurrency", "run up to `N` commands at once (default 1)", wholeFrom(1))
	option(cmd, &w.timeout, "timeout", "stop a command after this `DURATION`, and retry its job (default none)", parseSpan)
	option(cmd, &w.consume.DrainTimeout, "drain-timeout", "after a signal, stop commands after this `DURATION` and give their jobs back (default 30s)", parseSpan)
	option(cmd, &w.rest, "rest", "the `DURATION` that a key rests after status 75 (default the queue's first backoff)", parseSpan)
	cmd.Flags().BoolVar(&w.noResult, "no-result", false, "keep no result, and pass the command's output to standard error")
	return connected(cmd, func(s *session, args []string) error {
		w.session, w.argv = s, args[1:]
		return w.run(args[0])
	})
}

func (w *worker) run(queueName string) error {
	if _, err := exec.LookPath(w.argv[0]); err != nil {
		return fmt.Errorf("%w (the command runs with no shell: for one, use sh -c)", err)
	}
	logger := slog.New(slog.NewTextHandler(w.log, nil))
	w.consume.Logger = logger

	// The commands are out of the terminal's reach, so a second signal must not end this process before them.
	signals := make(chan os.Signal, 2)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	defer signal.Stop(signals)
	aborted, abort := context.WithCancel(context.WithoutCancel(w.ctx))
	defer abort()
	go func() {
		for _, step := range []string{"draining; a second signal stops the running commands", "stopping the running commands"} {
			select {
			case <-signals:
				logger.Info(step)
			case <-aborted.Done():
				return
			}
		}
		signal.Stop(signals)
		abort()
	}()

	ctx, stop := context.WithCancelCause(w.ctx)
	defer stop(nil)
	w.aborted, w.stop = aborted, stop
	err := w.client.Consume(ctx, queueName, w.handle, w.consume)
	if cause := context.Cause(ctx); errors.Is(cause, errCannotStart) {
		return cause
	}
	return err
}

func (w *worker) handle(held context.Context, job *queue.Job) ([]byte, error) {
	ctx, cancel := context.WithCancelCause(held)
	defer cancel(nil)
	defer context.AfterFunc(w.aborted, func() { cancel(errors.New("the worker was stopped")) })()
	if w.timeout > 0 {
		defer time.AfterFunc(w.timeout, func() { cancel(fmt.Errorf("timed out after %v", w.timeout)) }).Stop()
	}
	began := time.Now()
	result, err := w.execute(ctx, job)
	r := report{ID: job.ID, Key: job.Key, Attempt: job.Attempt, Outcome: "retry", DurationMS: time.Since(began).Milliseconds()}
	if err != nil {
		r.Error = err.Error()
	}
	exit, exited := errors.AsType[*exec.ExitError](err)
	switch {
	case err == nil:
		r.Outcome = "done"
	case held.Err() != nil:
		r.Outcome = "interrupted"
	case errors.Is(err, errUnfit), exited && exit.ExitCode() == exitDataErr:
		r.Outcome, err = "fail", workers.Fail(err)
	case exited && exit.ExitCode() == exitTempFail:
		r.Outcome, err = "throttled", workers.Throttled(w.rest, err)
	case errors.Is(err, errCannotStart):
		w.stop(err) // or every job would use up its attempts
	}
	w.report(r)
	return result, err
}

// report ignores a failure to write, which must not change a job's outcome.
func (w *worker) report(r report) {
	w.writing.Lock()
	defer w.writing.Unlock()
	if w.json {
		_ = writeJSON(w.out, r)
		return
	}
	fmt.Fprintf(w.out, "%s  %s  attempt %d  %s in %s%s\n", terminal.Safe(r.ID), terminal.Safe(r.Key), r.Attempt, r.Outcome,
		spanText(time.Duration(r.DurationMS)*time.Millisecond), when(r.Error != "", ": "+excerpt(r.Error, 2*listedCells)))
}
