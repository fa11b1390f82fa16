package remote

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/cmd/sluice/internal/api"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const completeWithin = 2 * time.Second

// takes requires the named arguments, and allows up to most in all; below zero, any number.
func takes(most int, names ...string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) < len(names):
			return fmt.Errorf("%s is missing: sluice %s", names[len(args)], cmd.Use)
		case most >= 0 && len(args) > most:
			return fmt.Errorf("the argument %.40q is one too many: sluice %s", args[most], cmd.Use)
		case len(args) > 0 && args[0] == "":
			return errors.New("the name is empty")
		}
		return nil
	}
}

// option adds a flag whose value parse reads into target.
func option[T any](cmd *cobra.Command, target *T, name, usage string, parse func(string) (T, error)) {
	cmd.Flags().Func(name, usage, func(text string) (err error) {
		*target, err = parse(text)
		return err
	})
}

// optional adapts a parser to a flag that is nil unless given, so that the empty key is a key.
func optional[T any](parse func(string) (T, error)) func(string) (*T, error) {
	return func(text string) (*T, error) {
		v, err := parse(text)
		return &v, err
	}
}

// parseKey refuses what JSON would silently turn into another key.
func parseKey(text string) (string, error) {
	if !utf8.ValidString(text) {
		return "", errors.New("the key is not UTF-8 text")
	}
	return text, nil
}

func wholeFrom[N int | int64](least N) func(string) (N, error) {
	return func(text string) (N, error) {
		n, err := strconv.ParseInt(text, 10, 64)
		if err != nil || N(n) < least {
			return 0, fmt.Errorf("it must be a whole number from %d", least)
		}
		return N(n), nil
	}
}

func parseSpan(text string) (time.Duration, error) {
	d, err := units.ParseDuration(text)
	if err == nil && d <= 0 {
		err = errors.New("it must be above zero")
	}
	return d, err
}

func stateFlag(cmd *cobra.Command, state *queue.State, usage string) {
	var names []string
	for s := queue.Queued; s <= queue.Cancelled; s++ {
		names = append(names, s.String())
	}
	cmd.Flags().Func("state", usage+": "+strings.Join(names, ", "), func(text string) error { return state.UnmarshalText([]byte(text)) })
	offer(cmd, "state", names...)
}

func offer(cmd *cobra.Command, flag string, values ...string) {
	_ = cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)) // fails only if there is no such flag
}

var (
	completeQueue = completeNames("queues", func(list *wire.QueueList) (names []string) {
		for _, q := range list.Queues {
			names = append(names, q.Name)
		}
		return names
	})
	completeLimit = completeNames("limits", func(list *wire.LimitsResponse) (names []string) {
		for _, l := range list.Limits {
			names = append(names, l.Name)
		}
		return names
	})
)

// completeNames completes the first argument from a listing of the server's, or with nothing if it has none to give.
func completeNames[List any](route string, namesOf func(*List) []string) cobra.CompletionFunc {
	return func(cmd *cobra.Command, args []string, typed string) ([]string, cobra.ShellCompDirective) {
		client, err := clientOf(cmd)
		if err != nil || len(args) > 0 {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), completeWithin)
		defer cancel()
		list, _ := api.Get[List](ctx, client, api.Path(route))
		unfit := func(name string) bool { return !strings.HasPrefix(name, typed) || wire.CheckName(name) != nil }
		return slices.DeleteFunc(namesOf(&list), unfit), cobra.ShellCompDirectiveNoFileComp
	}
}
