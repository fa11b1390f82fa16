package shaper

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"time"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue/repair"
	"github.com/sluice/sluice/shaper/internal/access"
	"github.com/sluice/sluice/shaper/internal/embedded"
)

// reachWithin is how long a repair waits for NATS.
const reachWithin = 10 * time.Second

// A repairer is one run of [Repair].
type repairer struct {
	settings *Settings
	parsed   parsed
	queue    string
	apply    bool
	out      io.Writer
	logger   *slog.Logger
}

// Repair says on out what is damaged in the named queue's log, and what a repair
// would keep and lose. With apply, it also keeps a copy of the damaged log, and
// replaces it with one that has every job that can still be read. It is what
// `sluice repair` runs. On the embedded NATS server, that needs the node stopped.
func Repair(ctx context.Context, s Settings, queueName string, apply bool, out io.Writer) (err error) {
	if err := cmp.Or(s.fillDefaults(), wire.CheckName(queueName)); err != nil {
		return err
	}
	s.LogLevel = "warn"
	r := &repairer{settings: &s, queue: queueName, apply: apply, out: out}
	if r.logger, err = s.Logger(os.Stderr); err != nil {
		return err
	}
	s.NATSAddr = "off"
	if r.parsed, err = s.parse(ctx, r.logger); err != nil {
		return err
	}
	if s.NATSURL == "" {
		return r.repairFiles(ctx)
	}
	return r.repairStream(ctx)
}

// report prints a survey, and returns whether to go on and repair.
func (r *repairer) report(survey *repair.Survey, damaged bool, why string) bool {
	if !damaged {
		fmt.Fprintf(r.out, "The log of the queue %s is whole. There is nothing to repair.\n", r.queue)
		return false
	}
	fmt.Fprintf(r.out, "The log of the queue %s is damaged%s.\n", r.queue, why)
	survey.Report(r.out)
	if !r.apply {
		fmt.Fprintln(r.out, "Nothing has been changed. Run this again with --yes to repair the queue.")
	}
	return r.apply
}

func (r *repairer) repairFiles(ctx context.Context) error {
	log, err := embedded.ReadLog(r.settings.DataDir, wire.Stream(r.settings.Namespace, r.queue))
	if err != nil {
		return err
	}
	survey, err := repair.Examine(ctx, log, log.Mark)
	if err != nil {
		return err
	}
	if survey.Empty() && log.Damage == "" {
		return fmt.Errorf("%s holds no queue %s in the namespace %s", r.settings.DataDir, r.queue, r.settings.Namespace)
	}
	var why string
	if log.Damage != "" {
		why = ": " + log.Damage
	}
	if !r.report(survey, survey.Damaged() || log.Damage != "", why) {
		return nil
	}
	if err := log.SetAside(cmp.Or(log.Damage, "frames are damaged or missing")); err != nil {
		return err
	}
	err = r.withStream(ctx, true, func(stream *repair.Stream) error { return stream.Mend(ctx, survey) })
	if err != nil {
		return err
	}
	kept, err := log.Keep()
	if err == nil {
		fmt.Fprintf(r.out, "Repaired. The damaged log is kept in %s. Start the node.\n", kept)
	}
	return err
}

func (r *repairer) repairStream(ctx context.Context) error {
	return r.withStream(ctx, false, func(stream *repair.Stream) error {
		survey, err := stream.Examine(ctx)
		if err != nil || !r.report(survey, stream.NeedsRepair(survey), "") {
			return err
		}
		kept := embedded.KeptPath(r.settings.DataDir, wire.Stream(r.settings.Namespace, r.queue)) + ".tar"
		if err := writeNew(kept, func(w io.Writer) error { return stream.Copy(ctx, w) }); err != nil {
			return fmt.Errorf("nothing has been changed, as no copy can be kept under SLUICE_DATA_DIR: %w", err)
		}
		if err := stream.Mend(ctx, survey); err != nil {
			return err
		}
		fmt.Fprintf(r.out, "Repaired. The damaged log is kept in %s. Running nodes take the queue up within seconds.\n", kept)
		return nil
	})
}

// withStream reaches NATS, or starts it, for as long as use takes.
func (r *repairer) withStream(ctx context.Context, create bool, use func(*repair.Stream) error) (err error) {
	b, err := openBroker(r.settings, &r.parsed, new(access.Gate), r.logger)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, b.close()) }()
	reaching, cancel := context.WithTimeout(ctx, reachWithin)
	defer cancel()
	if !b.await(reaching) {
		return fmt.Errorf("NATS cannot be reached at %s", b.where)
	}
	stream, err := repair.OpenStream(ctx, b.logs.Conn, r.queue, b.storageOptions(r.settings, &r.parsed, r.logger), create)
	if err != nil {
		return err
	}
	defer stream.Close()
	return use(stream)
}

// writeNew returns once a new file is on disk with what write gives it.
func writeNew(path string, write func(io.Writer) error) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	buffered := bufio.NewWriter(file)
	return errors.Join(write(buffered), buffered.Flush(), file.Sync(), file.Close())
}
