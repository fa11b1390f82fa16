package remote

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/cmd/sluice/internal/api"
	"github.com/sluice/sluice/cmd/sluice/internal/terminal"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func newPause() *cobra.Command {
	return newSwitch("pause", "Stop jobs leaving a queue or a key; they are still accepted")
}

func newResume() *cobra.Command { return newSwitch("resume", "Let jobs leave a paused queue or key") }

func newSwitch(verb, short string) *cobra.Command {
	cmd := &cobra.Command{
		Use:               verb + " QUEUE",
		Short:             short,
		Example:           fmt.Sprintf("  sluice %s orders\n  sluice %[1]s webhooks --key acme", verb),
		Args:              takes(1, "QUEUE"),
		ValidArgsFunction: completeQueue,
	}
	var request wire.TargetRequest
	option(cmd, &request.Key, "key", verb+" only this `KEY`", optional(parseKey))
	return connected(cmd, func(s *session, args []string) error {
		return post(s, api.Path("queues", args[0], verb), request, func(t *terminal.Table, k *queue.KeyStatus) {
			t.Row(fmt.Sprintf("%sd %s, with %s waiting", verb, targetText(args[0], request.Key), counted(k.Counts.Queued+k.Counts.Parked, "job")))
			if verb == "resume" && (k.Bottleneck == queue.BottleneckPaused || k.Bottleneck == queue.BottleneckKeyPaused) {
				t.Row("They are still held by: " + string(k.Bottleneck))
			}
		})
	})
}

// targetText names a queue or a key. Either's answer has the fields of a [queue.KeyStatus] that are shown.
func targetText(queueName string, key *string) string {
	if key == nil {
		return queueName
	}
	return "the key " + terminal.Safe(*key) + " of " + queueName
}

func newOverride() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "override QUEUE",
		Short: "Change the pace of a queue or a key, until cleared",
		Long:  "Change the pace of a queue or a key at once. The override is stored, and wins over the configuration until it is cleared.",
		Example: "  sluice override orders --rate 10/s\n  sluice override webhooks --key acme --rate 50/s --weight 4\n" +
			"  sluice override orders --clear",
		Args:              takes(1, "QUEUE"),
		ValidArgsFunction: completeQueue,
	}
	var request wire.OverrideRequest
	rate := optional(func(text string) (string, error) {
		_, err := algorithms.ParseRate(text)
		return text, err
	})
	option(cmd, &request.Key, "key", "override this `KEY` and not the queue", optional(parseKey))
	option(cmd, &request.Rate, "rate", "the `RATE` of jobs, such as 50/s", rate)
	option(cmd, &request.Burst, "burst", "let `N` jobs leave together", optional(wholeFrom(1)))
	option(cmd, &request.CostRate, "cost-rate", "the `RATE` of cost, such as 200000/min", rate)
	option(cmd, &request.Weight, "weight", "a key's `SHARE` of the turns", optional(func(text string) (float64, error) {
		if weight, err := strconv.ParseFloat(text, 64); err == nil && weight > 0 && !math.IsInf(weight, 0) {
			return weight, nil
		}
		return 0, errors.New("it must be a number above zero")
	}))
	cmd.Flags().BoolVar(&request.Clear, "clear", false, "drop the earlier override")
	cmd.MarkFlagsOneRequired("rate", "burst", "cost-rate", "weight", "clear")
	return connected(cmd, func(s *session, args []string) error {
		return post(s, api.Path("queues", args[0], "override"), request, func(t *terminal.Table, k *queue.KeyStatus) {
			t.Field("pace of", targetText(args[0], request.Key))
			t.Field("in force", overrideText(queue.Override{Rate: k.Rate, Burst: k.Burst, CostRate: k.CostRate, Weight: k.Weight}))
			t.Field("override", dash(overrideText(k.Override)))
		})
	})
}

func newPurge() *cobra.Command {
	return newSweep(&cobra.Command{
		Use:     "purge QUEUE [ID...]",
		Short:   "Cancel many jobs; leased ones are spared",
		Example: "  sluice purge orders --key acme\n  sluice purge orders --state dead\n  sluice purge orders --all",
	}, func(t *terminal.Table, p *wire.Purged) { t.Row("cancelled " + counted(p.Cancelled, "job")) })
}

func newReplay() *cobra.Command {
	return newSweep(&cobra.Command{
		Use:     "replay QUEUE [ID...]",
		Short:   "Bring dead jobs back, with their attempts afresh",
		Example: "  sluice replay orders --all\n  sluice replay webhooks --key acme",
	}, func(t *terminal.Table, r *wire.Replayed) { t.Row("replayed " + counted(r.Replayed, "job")) })
}

func newSweep[Answer any](cmd *cobra.Command, draw func(*terminal.Table, *Answer)) *cobra.Command {
	var scope wire.ScopeRequest
	cmd.Long = cmd.Short + ".\n\nSay which: IDs, --key and --state narrow each other, and --all stands alone."
	cmd.Args, cmd.ValidArgsFunction = takes(1+wire.MaxBatch, "QUEUE"), completeQueue
	option(cmd, &scope.Key, "key", "only the jobs of this `KEY`", optional(parseKey))
	stateFlag(cmd, &scope.State, "only jobs in this `STATE`")
	cmd.Flags().BoolVar(&scope.All, "all", false, "every job")
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		if len(args) > 1 {
			scope.IDs = args[1:]
		}
		if narrowed := scope.IDs != nil || scope.Key != nil || scope.State != 0; narrowed == scope.All {
			return errors.New("say which jobs: either --all, or any of IDs, --key and --state")
		}
		return nil
	}
	return connected(cmd, func(s *session, args []string) error {
		return post(s, api.Path("queues", args[0], cmd.Name()), scope, draw)
	})
}

func newCancel() *cobra.Command {
	return connected(&cobra.Command{
		Use:               "cancel QUEUE ID",
		Short:             "Cancel one job that is neither leased nor finished",
		Example:           "  sluice cancel orders c0a9eda5bc32ea5e2269fe6bee22c312",
		Args:              takes(2, "QUEUE", "ID"),
		ValidArgsFunction: completeQueue,
	}, func(s *session, args []string) error {
		answer, err := api.Do[json.RawMessage](s.ctx, s.client, api.Request{Method: http.MethodDelete, Path: api.Path("queues", args[0], "jobs", args[1])})
		if err != nil {
			return err
		}
		return present(s, answer, func(t *terminal.Table, j *wire.Job) { t.Row(j.State.String() + " " + j.ID) })
	})
}

func newReset() *cobra.Command {
	return connected(&cobra.Command{
		Use:               "reset LIMIT KEY",
		Short:             "Let a key of a limit start afresh",
		Example:           "  sluice reset login alice\n  sluice reset partner ''",
		Args:              takes(2, "LIMIT", "KEY"),
		ValidArgsFunction: completeLimit,
		PreRunE: func(_ *cobra.Command, args []string) error {
			_, err := parseKey(args[1])
			return err
		},
	}, func(s *session, args []string) error {
		return post(s, api.Path("limits", args[0], "reset"), wire.ResetRequest{Key: &args[1]}, func(t *terminal.Table, r *wire.ResetResponse) {
			t.Row("reset " + targetText(r.Limit, &r.Key))
		})
	})
}
