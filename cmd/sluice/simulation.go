package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
	_ "time/tzdata" // for --zone on a machine that has no zones

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/internal/forecast"
	"github.com/sluice/sluice/internal/forecast/picture"
	"github.com/sluice/sluice/internal/trace"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/shaper/simulate"
)

const traceHelp = `TRACE is a file, or - for standard input: CSV or TSV with a header, JSON Lines, or an
Apache or nginx access log (columns ip, user, method, path, status, bytes, referer, agent).
It may be unsorted and compressed. No server is needed, and nothing is changed.`

// A simulation is the flags that simulate and tune share.
type simulation struct {
	setup                forecast.Setup
	reading              trace.Options
	zone, service, chart string
	speed                float64
	json, strict         bool
}

// A finding is what a simulation has to show.
type finding interface {
	Text() string
	Chart() *picture.Picture
}

func (s *simulation) bind(cmd *cobra.Command) {
	f := cmd.Flags()
	f.SortFlags = false
	f.StringVar(&s.setup.Config, "config", cmp.Or(os.Getenv("SLUICE_CONFIG"), "sluice.yaml"), "the configuration `file`, or $SLUICE_CONFIG")
	f.StringVar(&s.setup.Limit, "limit", "", "the `name` of the limit to simulate")
	f.StringVar(&s.setup.Queue, "queue", "", "the `name` of the queue to simulate, with its limits and budgets")
	f.StringArrayVar(&s.reading.Key, "key", nil, "the `column` of the key, or several as a,b (default: one key for all)")
	f.StringArrayVar(&s.reading.Cost, "cost", nil, "the `column` of the cost, or a sum as a+b (default: 1)")
	f.StringArrayVar(&s.reading.Time, "time", nil, "the `column` of the time, or two as date,time (default: found)")
	f.StringVar(&s.reading.TimeFormat, "time-format", "", "the `unit` of a number (s, ms, us, ns, excel) or the order of a date (dmy, mdy, ymd)")
	f.StringVar(&s.zone, "zone", "", "the `zone` of times that have none, such as Europe/Paris (default: UTC)")
	f.StringVar(&s.reading.Decimal, "decimal", "", "the decimal `mark` in costs: point or comma")
	f.StringVar(&s.reading.Encoding, "encoding", "", "the `name` of the trace's encoding, if it is not Unicode")
	f.BoolVar(&s.strict, "strict", false, "fail if any line cannot be read")
	f.Float64Var(&s.speed, "speed", 1, "let the requests arrive this `factor` faster")
	f.IntVar(&s.setup.Consumers, "consumers", 0, "the `number` of a queue's jobs that are worked on at once (default: any)")
	f.StringVar(&s.service, "service-time", "", "the `duration` of the work on one job, such as 200ms (default: none)")
	f.StringVar(&s.chart, "chart", "", "draw the result in this .png or .svg `file`")
	f.BoolVar(&s.json, "json", false, "print JSON")

	_ = cmd.MarkFlagFilename("config", "yaml", "yml", "json") // the flags exist
	_ = cmd.MarkFlagFilename("chart", "png", "svg")
	offer(cmd, "queue", func() []string { return simulate.Names(s.setup).Queues })
	offer(cmd, "limit", func() []string { return simulate.Names(s.setup).Limits })
	for flag, words := range map[string][]string{
		"time-format": trace.TimeFormats, "decimal": trace.Decimals, "zone": {"UTC", "Local"},
		"encoding": {"windows-1252", "windows-1251", "latin1", "shift_jis", "gbk", "utf-16le"},
		"speed":    nil, "consumers": nil, "service-time": nil,
	} {
		offer(cmd, flag, func() []string { return words })
	}
	for _, flag := range []string{"key", "cost", "time"} {
		_ = cmd.RegisterFlagCompletionFunc(flag, s.completeColumn)
	}
}

func offer(cmd *cobra.Command, flag string, words func() []string) {
	_ = cmd.RegisterFlagCompletionFunc(flag, func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		return words(), cobra.ShellCompDirectiveNoFileComp
	})
}

// completeColumn knows the columns once the trace is named.
func (s *simulation) completeColumn(_ *cobra.Command, args []string, _ string) (columns []string, _ cobra.ShellCompDirective) {
	if info, err := os.Stat(cmp.Or(args...)); err == nil && info.Mode().IsRegular() {
		if file, err := os.Open(args[0]); err == nil {
			defer file.Close()
			columns = trace.Columns(file, s.reading)
		}
	}
	return columns, cobra.ShellCompDirectiveNoFileComp
}

func among(flag, value string, words []string) error {
	if value == "" || slices.Contains(words, value) {
		return nil
	}
	return fmt.Errorf("--%s must be one of %s, not %.40q", flag, strings.Join(words, ", "), value)
}

// check finds wrong usage, and reads the flags that are kept as text.
func (s *simulation) check(cmd *cobra.Command, args []string) (err error) {
	stdin, _ := os.Stdin.Stat()
	switch ending := strings.ToLower(filepath.Ext(s.chart)); {
	case (s.setup.Limit == "") == (s.setup.Queue == ""):
		return errors.New("name what to simulate with either --limit or --queue")
	case len(args) > 1:
		return errors.New("name one trace; to join several, pipe them in with cat or zcat")
	case len(args) == 0 && (stdin == nil || stdin.Mode()&os.ModeCharDevice != 0):
		return errors.New("name a trace, or pipe one in")
	case s.setup.Limit != "" && (s.service != "" || cmd.Flags().Changed("consumers")):
		return errors.New("--consumers and --service-time are for a queue: a limit has no consumers")
	case cmd.Flags().Changed("consumers") && (s.setup.Consumers < 1 || s.service == ""):
		return errors.New("--consumers must be at least 1, and needs a --service-time")
	case !(s.speed > 0) || math.IsInf(s.speed, 0):
		return errors.New("--speed must be a number above 0")
	case s.chart != "" && ending != ".png" && ending != ".svg":
		return fmt.Errorf("--chart must name a .png or .svg file, not %q", s.chart)
	}
	if s.service != "" {
		if s.setup.Service, err = units.ParseDuration(s.service); err != nil {
			return fmt.Errorf("--service-time: %w", err)
		}
	}
	if s.zone != "" {
		if s.reading.Zone, err = time.LoadLocation(s.zone); err != nil {
			return fmt.Errorf("--zone must be a name such as UTC, Local or Europe/Paris, not %.40q", s.zone)
		}
	}
	if err := trace.CheckEncoding(s.reading.Encoding); err != nil {
		return fmt.Errorf("--encoding: %w", err)
	}
	return errors.Join(among("time-format", s.reading.TimeFormat, trace.TimeFormats), among("decimal", s.reading.Decimal, trace.Decimals))
}

func (s *simulation) load(cmd *cobra.Command, args []string) (forecast.Subject, *trace.Trace, error) {
	subject, err := simulate.Open(s.setup)
	if err != nil {
		return nil, nil, err
	}
	name, from := "standard input", cmd.InOrStdin()
	if len(args) > 0 && args[0] != "-" {
		file, err := os.Open(args[0])
		if err != nil {
			return nil, nil, fmt.Errorf("cannot read the trace: %w", err)
		}
		defer file.Close()
		name, from = args[0], file
	}
	t, err := trace.Read(cmd.Context(), from, s.reading)
	switch {
	case err != nil:
	case t.Count > 0 && s.strict:
		err = fmt.Errorf("%s", t.Unreadable)
	default:
		err = t.SpeedUp(s.speed)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", name, err)
	}
	if t.Count > 0 && s.json { // or whoever picks one field from the JSON would never know
		cmd.PrintErrf("%s: %s\n", name, t.Unreadable)
	}
	return subject, t, nil
}

func (s *simulation) show(cmd *cobra.Command, f finding) (err error) {
	if s.json {
		encoder := json.NewEncoder(cmd.OutOrStdout())
		encoder.SetIndent("", "  ")
		err = encoder.Encode(f)
	} else {
		_, err = fmt.Fprint(cmd.OutOrStdout(), f.Text())
	}
	if err != nil || s.chart == "" {
		return err
	}
	var file []byte
	if strings.EqualFold(filepath.Ext(s.chart), ".svg") {
		file = f.Chart().SVG()
	} else if file, err = f.Chart().PNG(); err != nil {
		return err
	}
	if err := os.WriteFile(s.chart, file, 0o644); err != nil {
		return fmt.Errorf("cannot write the chart: %w", err)
	}
	return nil
}
