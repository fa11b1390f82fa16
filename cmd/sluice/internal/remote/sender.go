package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"github.com/sluice/sluice/cmd/sluice/internal/lines"
	"github.com/sluice/sluice/cmd/sluice/internal/terminal"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const (
	refusalsShown = 10
	barCells      = 24
)

// A sender submits many jobs, in order, and accounts for each.
type sender struct {
	*session
	options   *submitOptions
	queueName string
	unit      string // line or argument
	total     int    // 0 if unknown
	last      int    // the number of the last line that was answered

	accepted, parked, duplicates, refused int
	reasons                               map[string]int
}

// A receipt is one job's answer in JSON.
type receipt struct {
	Line int `json:"line"`
	wire.Admission
}

func (o *submitOptions) submitMany(s *session, queueName string, bodies []string) error {
	ctx, cancel := context.WithCancel(s.ctx)
	defer cancel()
	d := &sender{session: s, options: o, queueName: queueName, unit: "line", reasons: make(map[string]int)}
	batches := make(chan batch, 1)
	if len(bodies) > 0 {
		all := batch{err: io.EOF}
		for i, body := range bodies {
			all.lines = append(all.lines, lines.Line{Number: i + 1, Text: []byte(body)})
		}
		d.unit, d.total = "argument", len(bodies)
		batches <- all
	} else {
		file, err := o.open()
		if err != nil {
			return err
		}
		defer file.Close()
		if d.total, err = countLines(file); err != nil {
			return fmt.Errorf("%w. Nothing was sent", o.inputError(err))
		}
		go readBatches(ctx, file, batches)
	}
	err := d.run(batches)
	terminal.Status(s.log, "")
	summary := s.out
	if s.json {
		summary = s.log
	}
	fmt.Fprintln(summary, d.summary())
	if err == nil && d.refused > 0 {
		return errors.New("not every job was accepted" + when(d.refused > refusalsShown && !s.json, "; --json reports each refusal"))
	}
	return err
}

func (d *sender) run(batches <-chan batch) error {
	for d.ctx.Err() == nil {
		select {
		case <-d.ctx.Done():
		case b := <-batches:
			switch err := d.send(b.lines); {
			case err != nil:
				return err
			case errors.Is(b.err, io.EOF):
				return nil
			case b.err != nil:
				return fmt.Errorf("%w. Nothing from there on was sent", d.options.inputError(b.err))
			}
		}
	}
	return fmt.Errorf("interrupted: nothing after %s %d was sent", d.unit, d.last)
}

// send returns once each line is accepted or refused for good. Those that wait
// for room go before any later line, which keeps a key's jobs in order.
func (d *sender) send(all []lines.Line) error {
	var numbers []int
	var jobs []queue.Submission
	for _, line := range all {
		if job, err := d.options.submissionOf(line); err == nil {
			numbers, jobs = append(numbers, line.Number), append(jobs, job)
		} else if err := d.account(line.Number, &queue.Admission{Err: err}); err != nil {
			return err
		}
	}
	for len(jobs) > 0 {
		// A signal lets the request finish, so that the counts are exact.
		admissions, failure := d.client.SubmitBatch(context.WithoutCancel(d.ctx), d.queueName, jobs)
		left, pause := 0, time.Duration(0)
		for i := range admissions {
			a := &admissions[i]
			after, full := roomAfter(a.Err)
			if full && d.options.waitForRoom || failure != nil && errors.Is(a.Err, failure) {
				if left == 0 || after < pause {
					pause = after
				}
				numbers[left], jobs[left] = numbers[i], jobs[i]
				left++
			} else if err := d.account(numbers[i], a); err != nil {
				return err
			}
		}
		numbers, jobs = numbers[:left], jobs[:left]
		if failure != nil {
			return fmt.Errorf("stopped at %s %d%s: %w", d.unit, numbers[0],
				when(errors.Is(failure, queue.ErrUnavailable), ", and the batch from there may or may not be stored"), failure)
		}
		terminal.Status(d.log, d.progress()+when(left > 0, ", waiting for room"))
		if left > 0 && !wake.Sleep(d.ctx, pause) {
			return fmt.Errorf("interrupted while %s %d waited for room", d.unit, numbers[0])
		}
	}
	return nil
}

func (d *sender) account(line int, a *queue.Admission) error {
	d.last = max(d.last, line)
	r := receipt{Line: line, Admission: wire.Admission{Refused: wire.Refuse(a.Err)}}
	if a.Err != nil {
		d.reasons[r.Error.Code]++
		if d.refused++; d.refused <= refusalsShown && !d.json {
			terminal.Status(d.log, "")
			fmt.Fprintf(d.log, "%s %d: %s\n", d.unit, line, terminal.Escape(a.Err.Error()))
		}
	} else {
		r.Job = wire.JobOf(&a.Job)
		if d.accepted++; a.Job.Duplicate {
			d.duplicates++
		} else if a.Job.State == queue.Parked {
			d.parked++
		}
	}
	if !d.json {
		return nil
	}
	return writeJSON(d.out, r)
}

func (d *sender) progress() string {
	if d.total == 0 {
		return d.summary()
	}
	done := d.accepted + d.refused
	return fmt.Sprintf("%s %3d%%  %s", terminal.Bar(done, d.total, barCells), 100*done/d.total, d.summary())
}

func (d *sender) summary() string {
	bracket := func(text string) string { return when(text != "", " ("+text+")") }
	var reasons []string
	for _, code := range slices.Sorted(maps.Keys(d.reasons)) {
		reasons = append(reasons, number(d.reasons[code])+" "+terminal.Safe(code))
	}
	kinds := joined(when(d.parked > 0, number(d.parked)+" parked"), when(d.duplicates > 0, counted(d.duplicates, "duplicate")))
	return fmt.Sprintf("%d accepted%s, %d refused%s", d.accepted, bracket(kinds), d.refused, bracket(joined(reasons...)))
}
