package main

import (
	"github.com/spf13/cobra"

	"github.com/sluice/sluice/shaper"
)

func newRepair() *cobra.Command {
	var yes bool
	cmd := &cobra.Command{
		Use:   "repair QUEUE",
		Short: "Make a queue with a damaged log run again",
		Long: "Say what is damaged in a queue's log, and what a repair would keep and lose. With --yes, keep a copy of the\n" +
			"damaged log under the data directory, and make the queue run again with every job that can still be read.\n\n" +
			"It takes the settings of serve. On the embedded NATS server, stop the node first.",
		Example: "  sluice repair orders\n  sluice repair orders --yes --data-dir /var/lib/sluice",
		Args:    cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			settings, err := readSettings(cmd.Flags())
			if err != nil {
				return err
			}
			return shaper.Repair(cmd.Context(), settings, args[0], yes, cmd.OutOrStdout())
		},
	}
	cmd.Flags().BoolVar(&yes, "yes", false, "repair the queue, and do not only say what that would do")
	addSettings(cmd.Flags())
	return cmd
}
