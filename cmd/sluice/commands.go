package main

import (
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/cmd/sluice/internal/demo"
	"github.com/sluice/sluice/cmd/sluice/internal/remote"
)

// addCommands adds the demo and the client's commands to those that root has, and sorts all under headings.
func addCommands(root *cobra.Command) {
	cobra.EnableCommandSorting = false
	local := slices.Clone(root.Commands())
	root.RemoveCommand(local...)
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Run and plan:", append(allFailing(demo.Command()), local...)...)
	group("Send and take work:", allFailing(remote.Using()...)...)
	group("Look:", allFailing(remote.Looking()...)...)
	group("Operate:", allFailing(remote.Operating()...)...)
	root.AddCommand(newVersion())
	root.Version = currentBuild().Version
	root.Example = "  sluice demo\n  sluice serve --config sluice.yaml\n  sluice submit orders '{\"order\": 17}'\n  sluice work orders -- ./place-order"

	root.InitDefaultCompletionCmd()
	completion, _, _ := root.Find([]string{"completion"}) // it was just added
	completion.Example = "  source <(sluice completion bash)\n  sluice completion fish > ~/.config/fish/completions/sluice.fish"
	completion.RunE = func(*cobra.Command, []string) error { return errors.New("name a shell: bash, zsh, fish or powershell") }
}

func allFailing(commands ...*cobra.Command) []*cobra.Command {
	for _, cmd := range commands {
		cmd.RunE = failing(cmd.RunE)
	}
	return commands
}
