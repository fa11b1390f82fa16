package remote

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

const (
	maxResultBytes = 8 * units.MiB
	errorTailBytes = 2 * units.KiB
	// killAfter is how long a command has to heed SIGTERM, and its children to let go of its output.
	killAfter = 3 * time.Second
)

var (
	errCannotStart = errors.New("cannot start the command")
	errUnfit       = errors.New("a retry would fare no better")
)

// execute runs the command on a job. When ctx ends, it stops the command and its children.
func (w *worker) execute(ctx context.Context, job *queue.Job) ([]byte, error) {
	if strings.ContainsRune(job.Key, 0) {
		return nil, fmt.Errorf("the key has a zero byte, which no environment variable can hold: %w", errUnfit)
	}
	stdout, stderr := &tail{limit: maxResultBytes}, &tail{limit: errorTailBytes}
	cmd := exec.CommandContext(ctx, w.argv[0], w.argv[1:]...)
	cmd.Env, cmd.WaitDelay = environment(job), killAfter
	cmd.Stdin, cmd.Stdout, cmd.Stderr = bytes.NewReader(job.Body), stdout, io.MultiWriter(stderr, w.log)
	if w.noResult {
		cmd.Stdout = w.log
	}
	isolate(cmd)
	if err := cmd.Start(); err != nil {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		return nil, fmt.Errorf("%w: %w", errCannotStart, err)
	}
	err := cmd.Wait()
	switch {
	case err != nil && ctx.Err() != nil:
		killGroup(cmd)
		err = context.Cause(ctx)
	case errors.Is(err, exec.ErrWaitDelay): // it succeeded, and left a child behind
		err = nil
	}
	switch said := bytes.TrimSpace(stderr.kept()); {
	case err != nil && len(said) > 0:
		return nil, fmt.Errorf("%w: %s", err, said)
	case err != nil:
		return nil, err
	case stdout.written > maxResultBytes:
		return nil, fmt.Errorf("the command succeeded, but wrote more than %s (see --no-result): %w", units.FormatSize(maxResultBytes), errUnfit)
	}
	return stdout.kept(), nil
}

// environment is this process's, with the job's variables in place of any outer job's.
func environment(job *queue.Job) []string {
	const prefix = "SLUICE_JOB_"
	env := slices.DeleteFunc(os.Environ(), func(v string) bool { return strings.HasPrefix(v, prefix) || strings.HasPrefix(v, "TRACEPARENT=") })
	meta := []byte("{}")
	if len(job.Meta) > 0 {
		meta, _ = json.Marshal(job.Meta) // strings always encode
	}
	env = append(env,
		prefix+"ID="+job.ID, prefix+"QUEUE="+job.Queue, prefix+"KEY="+job.Key, prefix+"ATTEMPT="+number(job.Attempt),
		prefix+"COST="+number(job.Cost), prefix+"PRIORITY="+job.Priority.String(), prefix+"CONTENT_TYPE="+job.ContentType,
		prefix+"CREATED_AT="+job.CreatedAt.UTC().Format(time.RFC3339Nano), prefix+"META="+string(meta))
	underscores := strings.NewReplacer("-", "_", ".", "_")
	for _, name := range slices.Sorted(maps.Keys(job.Meta)) {
		env = append(env, prefix+"META_"+strings.ToUpper(underscores.Replace(name))+"="+job.Meta[name])
	}
	if job.Traceparent != "" {
		env = append(env, "TRACEPARENT="+job.Traceparent)
	}
	return env
}

// A tail keeps the last limit bytes written to it.
type tail struct {
	limit   int
	written int64
	data    []byte
}

func (t *tail) Write(p []byte) (int, error) {
	if len(t.data) > 2*t.limit {
		t.data = append(t.data[:0], t.kept()...)
	}
	t.data, t.written = append(t.data, p...), t.written+int64(len(p))
	return len(p), nil
}

func (t *tail) kept() []byte { return t.data[max(0, len(t.data)-t.limit):] }
