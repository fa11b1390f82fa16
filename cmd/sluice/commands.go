package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/cmd/sluice/internal/demo"
	"github.com/sluice/sluice/cmd/sluice/internal/remote"
)

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "sluice",
		Short:         "Sluice lets work through at the rate that something behind it can take",
		Example:       "  sluice demo\n  sluice serve --config sluice.yaml\n  sluice submit orders '{\"order\": 17}'\n  sluice work orders -- ./place-order",
		Version:       currentBuild().Version,
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	cobra.EnableCommandSorting = false
	add := func(heading string, commands ...*cobra.Command) {
		if heading != "" {
			root.AddGroup(&cobra.Group{ID: heading, Title: heading})
		}
		for _, cmd := range commands {
			cmd.GroupID, cmd.RunE = heading, failing(cmd.RunE)
			root.AddCommand(cmd)
		}
	}
	add("Run and plan:", demo.Command(), newServe(), newValidate(), newSimulate(), newTune())
	add("Send and take work:", remote.Using()...)
	add("Look:", remote.Looking()...)
	add("Operate:", append(remote.Operating(), newRepair())...)
	add("", newVersion())

	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"}) // it was just added
	completion.Example = "  source <(sluice completion bash)\n  sluice completion fish > ~/.config/fish/completions/sluice.fish"
	completion.RunE = func(*cobra.Command, []string) error { return errors.New("name a shell: bash, zsh, fish or powershell") }
	return root
}
