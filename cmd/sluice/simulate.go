package main

import (
	"errors"

	"github.com/spf13/cobra"
)

func newSimulate() *cobra.Command {
	var s simulation
	var compare bool
	cmd := &cobra.Command{
		Use:   "simulate (--limit NAME | --queue NAME) [flags] TRACE",
		Short: "See what a limit or a queue would do to recorded traffic",
		Long: "Run recorded requests through a limit or a queue in simulated time, with the server's own\n" +
			"code, and report the verdicts, the waits, the peak depth and the keys hit hardest.\n\n" + traceHelp,
		Example: `  sluice simulate --limit api --key ip access.log.gz
  sluice simulate --limit api --key user --compare --chart algorithms.png requests.csv
  sluice simulate --queue llm --key tenant --cost prompt+completion --json calls.jsonl
  sluice simulate --queue orders --speed 3 --consumers 8 --service-time 250ms orders.csv`,
		Args: func(cmd *cobra.Command, args []string) error {
			if compare && s.setup.Queue != "" {
				return errors.New("--compare is for a --limit: a queue has no choice of algorithm")
			}
			return s.check(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			subject, t, err := s.load(cmd, args)
			if err != nil {
				return err
			}
			var found finding
			if compare {
				found, err = subject.Compare(cmd.Context(), t)
			} else {
				found, err = subject.Run(cmd.Context(), t)
			}
			if err != nil {
				return err
			}
			return s.show(cmd, found)
		},
	}
	s.bind(cmd)
	cmd.Flags().BoolVar(&compare, "compare", false, "set the five algorithms side by side")
	return cmd
}
