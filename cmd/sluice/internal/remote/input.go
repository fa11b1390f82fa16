package remote

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"

	"github.com/sluice/sluice/cmd/sluice/internal/lines"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const maxBatchBytes = 4 * units.MiB

// A batch is the lines that were at hand together, and the error that followed them, if any.
type batch struct {
	lines []lines.Line
	err   error
}

func (o *submitOptions) open() (*os.File, error) {
	if o.file == "" || o.file == "-" {
		return os.Stdin, nil
	}
	return os.Open(o.file)
}

func (o *submitOptions) readWhole(ctx context.Context) ([]byte, error) {
	file, err := o.open()
	if err != nil {
		return nil, err
	}
	var body []byte
	read := make(chan error, 1)
	go func() { // a read of a pipe cannot be cancelled
		defer file.Close()
		var err error
		body, err = io.ReadAll(io.LimitReader(file, wire.MaxRequestBytes+1))
		read <- err
	}()
	select {
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case err = <-read:
	}
	if len(body) > wire.MaxRequestBytes {
		return nil, queue.ErrBodyTooLarge.Withf("%s is larger than %s", file.Name(), units.FormatSize(wire.MaxRequestBytes))
	}
	return body, err
}

// countLines reads through a regular file and rewinds it, so that a file that is
// not text is refused before any of it is sent. For a pipe it returns 0.
func countLines(file *os.File) (int, error) {
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return 0, err
	}
	start, err := file.Seek(0, io.SeekCurrent)
	count := -1
	for r := lines.NewReader(file, wire.MaxRequestBytes); err == nil; count++ {
		_, err = r.Next()
	}
	if errors.Is(err, io.EOF) {
		_, err = file.Seek(start, io.SeekStart)
	}
	return count, err
}

// readBatches hands over lines as soon as no more are at hand, and ends with an error, [io.EOF] at best.
func readBatches(ctx context.Context, in io.Reader, batches chan<- batch) {
	r := lines.NewReader(in, wire.MaxRequestBytes)
	for {
		var b batch
		for size := 0; len(b.lines) == 0 || r.Ready() && len(b.lines) < wire.MaxBatch && size < maxBatchBytes; {
			var line lines.Line
			if line, b.err = r.Next(); b.err != nil {
				break
			}
			b.lines, size = append(b.lines, line), size+len(line.Text)
		}
		select {
		case batches <- b:
		case <-ctx.Done():
			return
		}
		if b.err != nil {
			return
		}
	}
}

// submissionOf makes a line a job.
func (o *submitOptions) submissionOf(line lines.Line) (queue.Submission, error) {
	job := o.job
	if job.IdempotencyKey != "" {
		job.IdempotencyKey += ":" + number(line.Number)
	}
	if !o.records {
		job.Body = line.Text
		return job, nil
	}
	// Decoding replaces only the fields that the line has, but writes through pointers and into maps.
	record := wire.SubmissionOf(&job)
	record.Meta = nil
	if job.Deferrable != nil {
		record.Deferrable = new(*job.Deferrable)
	}
	if err := wire.ParseRequest(line.Text, &record); err != nil {
		return job, err
	}
	own, err := record.Parse()
	if len(job.Meta) > 0 {
		meta := maps.Clone(job.Meta)
		maps.Copy(meta, own.Meta)
		own.Meta = meta
	}
	return own, err
}

func (o *submitOptions) inputError(err error) error {
	if _, named := errors.AsType[*os.PathError](err); named {
		return err
	}
	return fmt.Errorf("%s: %w", cmp.Or(when(o.file != "-", o.file), "standard input"), err)
}
