package remote

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/cmd/sluice/internal/api"
	"github.com/sluice/sluice/cmd/sluice/internal/terminal"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const maxResultWait = 5 * time.Minute

// submitOptions are the flags of submit.
type submitOptions struct {
	job            queue.Submission // what every job has, but for its body
	file           string
	whole, records bool
	waitForRoom    bool
	wait           time.Duration
}

func newSubmit() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "submit QUEUE [BODY...]",
		Short: "Submit jobs from arguments, a file or a pipe",
		Long: `Submit a job for each BODY or, with none, for each line of --file or of standard input.

Lines may be UTF-8, UTF-16 or UTF-32, with any line ending. Blank ones are skipped.
Refusals are reported and counted, and make the exit status 1.`,
		Example: `  sluice submit orders '{"order": 17}' --key acme
  seq 100000 | sluice submit orders --wait-for-room
  sluice submit orders --file orders.txt --idempotency-key import-7
  echo '{"key": "acme", "cost": 3, "body": {"order": 17}}' | sluice submit orders --records
  sluice submit thumbnails --whole --file cat.png --wait 30s > small.png`,
		Args:              takes(-1, "QUEUE"),
		ValidArgsFunction: completeQueue,
	}
	var o submitOptions
	flags := cmd.Flags()
	flags.StringVarP(&o.file, "file", "f", "", "read this `FILE`; - is standard input")
	flags.BoolVar(&o.whole, "whole", false, "make one job of the whole input, byte for byte")
	flags.BoolVar(&o.records, "records", false, "read each line as a job of the batch API, whose fields win over the flags")
	flags.BoolVar(&o.waitForRoom, "wait-for-room", false, "offer a job again when the queue is full or a limit denies it")
	option(cmd, &o.wait, "wait", "wait up to this `DURATION` for a single job to end, and write its result", parseSpan)
	jobFlags(cmd, &o.job)
	cmd.MarkFlagsMutuallyExclusive("whole", "records")
	cmd.PreRunE = func(_ *cobra.Command, args []string) error { return o.validate(args[1:]) }
	return connected(cmd, func(s *session, args []string) error {
		for _, body := range args[1:] {
			if info, err := os.Stat(body); err == nil && info.Mode().IsRegular() {
				fmt.Fprintf(s.log, "The body is the text %s. To read the file of that name, use --file.\n", terminal.Safe(body))
				break
			}
		}
		if o.single(args[1:]) {
			return o.submitOne(s, args[0], args[1:])
		}
		return o.submitMany(s, args[0], args[1:])
	})
}

func jobFlags(cmd *cobra.Command, job *queue.Submission) {
	flags := cmd.Flags()
	option(cmd, &job.Key, "key", "the tenant's `KEY`", parseKey)
	option(cmd, &job.Cost, "cost", "each job costs `N` units (default 1)", wholeFrom[int64](1))
	flags.Func("priority", "the `PRIORITY` within the key: high, normal or low", func(text string) error { return job.Priority.UnmarshalText([]byte(text)) })
	offer(cmd, "priority", "high", "normal", "low")
	flags.BoolFunc("deferrable", "park a job when the bucket is full; =false refuses it. By default the queue decides", func(text string) error {
		if text != "true" && text != "false" {
			return errors.New("it must be true or false")
		}
		job.Deferrable = new(text == "true")
		return nil
	})
	option(cmd, &job.Delay, "delay", "keep a job scheduled for this `DURATION`", units.ParseDuration)
	option(cmd, &job.TTL, "ttl", "expire a job that has not started this `DURATION` after it was due", parseSpan)
	flags.StringVar(&job.IdempotencyKey, "idempotency-key", "", "a `NAME` that makes a repeat harmless; of many jobs, line N gets NAME:N")
	flags.StringVar(&job.ContentType, "content-type", "", "the body's media `TYPE`")
	flags.StringVar(&job.Traceparent, "traceparent", "", "a W3C trace `CONTEXT` for the consumer")
	flags.Func("meta", "a `NAME=VALUE` for the consumer; may be repeated", func(text string) error {
		name, value, ok := strings.Cut(text, "=")
		name = strings.ToLower(name)
		if _, twice := job.Meta[name]; !ok || twice {
			return errors.New("it must be NAME=VALUE, with each name once")
		}
		if job.Meta == nil {
			job.Meta = make(map[string]string)
		}
		job.Meta[name] = value
		return nil
	})
}

func (o *submitOptions) single(bodies []string) bool { return o.whole || len(bodies) == 1 }

func (o *submitOptions) validate(bodies []string) error {
	switch {
	case len(bodies) > 0 && (o.file != "" || o.whole || o.records):
		return errors.New("--file, --whole and --records are for input: give no BODY with them")
	case len(bodies) == 1 && bodies[0] == "-":
		return errors.New("to read standard input, give no BODY")
	case len(bodies) == 0 && o.file == "" && terminal.Is(os.Stdin):
		return errors.New("there is nothing to submit: give a BODY, --file, or lines from a pipe")
	case o.wait > 0 && !o.single(bodies):
		return errors.New("--wait is for a single job: one BODY, or --whole")
	case o.wait > maxResultWait:
		return fmt.Errorf("--wait is at most %s", units.FormatDuration(maxResultWait))
	}
	return o.job.Validate()
}

func (o *submitOptions) submitOne(s *session, queueName string, bodies []string) (err error) {
	request := api.Request{Method: http.MethodPost, Path: api.Path("queues", queueName, "jobs"), Header: wire.Headers(&o.job), Wait: o.wait}
	if !o.whole {
		request.Body = []byte(bodies[0])
	} else if request.Body, err = o.readWhole(s.ctx); err != nil {
		return err
	}
	if o.wait > 0 {
		request.Header.Set("Prefer", "wait="+number(int64((o.wait+time.Second-1)/time.Second)))
	}
	for {
		answer, err := api.Do[json.RawMessage](s.ctx, s.client, request)
		pause, full := roomAfter(err)
		switch {
		case full && o.waitForRoom && wake.Sleep(s.ctx, pause):
		case err != nil:
			return err
		case o.wait > 0:
			return presentResult(s, answer)
		default:
			return present(s, answer, drawJob)
		}
	}
}

// roomAfter says when to offer a job again, if it was refused for want of room and so not stored.
func roomAfter(err error) (time.Duration, bool) {
	refusal, ok := errors.AsType[*queue.Error](err)
	if !ok || wire.ProblemOf(err).Status != http.StatusTooManyRequests {
		return 0, false
	}
	return max(refusal.RetryAfter, time.Second), true
}

// presentResult writes a job's result byte for byte, unless that would be to a terminal.
func presentResult(s *session, answer json.RawMessage) error {
	var shown wire.Job
	err := json.Unmarshal(answer, &shown)
	job := shown.Job()
	switch {
	case err != nil:
	case s.json || terminal.Is(os.Stdout):
		err = present(s, answer, drawJob)
	default:
		_, err = s.out.Write(job.Result)
	}
	if err == nil && job.State != queue.Done {
		return fmt.Errorf("the job %s is %s%s%s", job.ID, when(!job.State.Ended(), "still "), job.State, when(job.LastError != "", ": "+job.LastError))
	}
	return err
}
