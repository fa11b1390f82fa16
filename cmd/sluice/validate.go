package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/shaper"
)

func newValidate() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:     "validate [FILE]",
		Short:   "Check a configuration file",
		Long:    "Check a configuration file, by default $SLUICE_CONFIG or sluice.yaml, and report all of its problems.",
		Example: "  sluice validate deploy/sluice.yaml",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			path := cmp.Or(cmp.Or(args...), os.Getenv("SLUICE_CONFIG"), "sluice.yaml")
			contents, err := shaper.Validate(path)
			if err != nil {
				return err
			}
			if asJSON {
				return json.NewEncoder(cmd.OutOrStdout()).Encode(contents)
			}
			_, err = fmt.Fprint(cmd.OutOrStdout(), path, " is valid\n", namesLine("queues", contents.Queues), namesLine("limits", contents.Limits),
				namesLine("routes", contents.Routes))
			return err
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "write the names of the queues, limits and routes as JSON")
	return cmd
}

// namesLine is empty for a section that defines nothing.
func namesLine(section string, names []string) string {
	if len(names) == 0 {
		return ""
	}
	return section + ": " + strings.Join(names, ", ") + "\n"
}
