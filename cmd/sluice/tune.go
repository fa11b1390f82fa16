package main

import (
	"cmp"
	"errors"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/internal/forecast"
)

func newTune() *cobra.Command {
	var s simulation
	var field string
	var texts []string
	var goals forecast.Goals
	cmd := &cobra.Command{
		Use:   "tune (--limit NAME | --queue NAME) --goal GOAL [--vary FIELD] [flags] TRACE",
		Short: "Find the least rate, burst or capacity that meets a goal",
		Long: `Simulate recorded requests again and again, to find the least value of one field that meets
a goal. All other fields stay as configured. The exit code is 1 if no value meets it.

A goal is "under" or "at most" an amount, and several are joined by "and":
  refuse under 0.1%    requests that do not pass, as a share or a number; or "refuse none"
  p99 wait under 30s   any percentile, "median wait" or "worst wait", of those that pass
  park under 5%        jobs that are parked as they come
  depth at most 500    requests that wait at once

` + traceHelp,
		Example: `  sluice tune --limit api --key ip --goal "refuse under 0.1%" access.log
  sluice tune --limit api --key ip --vary burst --goal "refuse none" access.log
  sluice tune --queue orders --goal "refuse none and p99 wait under 30s" orders.csv`,
		Args: func(cmd *cobra.Command, args []string) (err error) {
			if len(texts) == 0 {
				return errors.New(`say what to reach, such as --goal "refuse under 0.1%"`)
			}
			goals, err = forecast.ParseGoals(texts)
			return cmp.Or(err, s.check(cmd, args), among("vary", field, s.setup.Fields()))
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			subject, t, err := s.load(cmd, args)
			if err != nil {
				return err
			}
			tuning, err := subject.Tune(cmd.Context(), t, cmp.Or(field, "rate"), goals)
			if err != nil {
				return err
			}
			if err := s.show(cmd, tuning); err != nil || tuning.Met {
				return err
			}
			return errors.New(tuning.Verdict())
		},
	}
	cmd.Flags().StringArrayVar(&texts, "goal", nil, "the `goal` to meet; may be repeated")
	cmd.Flags().StringVar(&field, "vary", "rate", "the `field` to vary: rate, burst, and for a queue capacity, cost_rate, park_capacity,\n"+
		"per_key.rate, per_key.burst, per_key.capacity, per_key.cost_rate")
	s.bind(cmd)
	offer(cmd, "goal", func() []string { return forecast.GoalExamples })
	offer(cmd, "vary", s.setup.Fields)
	return cmd
}
