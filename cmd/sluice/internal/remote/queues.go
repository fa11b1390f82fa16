package remote

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/cmd/sluice/internal/api"
	"github.com/sluice/sluice/cmd/sluice/internal/terminal"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

func newQueues() *cobra.Command {
	return connected(&cobra.Command{
		Use:               "queues [QUEUE]",
		Short:             "Show the queues, and what holds each back",
		Example:           "  sluice queues\n  sluice queues orders --json",
		Args:              takes(1),
		ValidArgsFunction: completeQueue,
	}, func(s *session, args []string) error {
		if len(args) == 1 {
			return get(s, api.Path("queues", args[0]), drawQueue)
		}
		return get(s, api.Path("queues"), func(t *terminal.Table, list *wire.QueueList) {
			t.Row(slices.Concat([]string{"QUEUE", "RATE"}, countHeadings, []string{"HELD BY"})...)
			for _, q := range list.Queues {
				rate := dash(paceText(q.Rate, q.CostRate)) + when(q.Override != queue.Override{}, " (override)")
				t.Row(slices.Concat([]string{q.Name, rate}, countCells(q.Counts), []string{dash(joined(heldText(q.Bottleneck, q.Paused), q.Problem, sourceText(q.Source)))})...)
			}
		})
	})
}

func drawQueue(t *terminal.Table, q *queue.Status) {
	t.Field("queue", q.Name)
	t.Field("held by", dash(heldText(q.Bottleneck, q.Paused)))
	t.Field("problem", q.Problem)
	t.Field("source", sourceText(q.Source))
	t.Field("rate", paceText(q.Rate, q.CostRate))
	t.Field("burst", number(q.Burst))
	t.Field("override", overrideText(q.Override))
	t.Field("queued", fmt.Sprintf("%d of %d", q.Counts.Queued, q.Capacity))
	t.Field("parked", fmt.Sprintf("%d of %d", q.Counts.Parked, q.ParkCapacity))
	t.Field("scheduled", number(q.Counts.Scheduled))
	t.Field("active", number(q.Counts.Active))
	t.Field("dead", number(q.Counts.Dead))
	t.Field("size", sizeText(q.Bytes)+" of "+sizeText(q.MaxBytes))
	t.Field("owner", q.Owner)
}

// sourceText says what a queue's source holds back, and is empty if that is nothing.
func sourceText(s queue.SourceStatus) string {
	var held string
	if len(s.Keys) > 0 {
		held = fmt.Sprintf("source holds back the key %.60q", s.Keys[0].Key) + when(s.HeldKeys > 1, fmt.Sprintf(" and %d more", s.HeldKeys-1))
	}
	return joined(held, when(s.Waiting != "", "source waits: "+s.Waiting))
}

func newLimits() *cobra.Command {
	return connected(&cobra.Command{
		Use:               "limits [LIMIT]",
		Short:             "Show the limits, and whom they deny",
		Long:              "Show the limits, and whom they deny. The counts are the answering node's, since it started.",
		Example:           "  sluice limits\n  sluice limits api",
		Args:              takes(1),
		ValidArgsFunction: completeLimit,
	}, func(s *session, args []string) error {
		if len(args) == 1 {
			return get(s, api.Path("limits", args[0]), drawLimit)
		}
		return get(s, api.Path("limits"), func(t *terminal.Table, list *wire.LimitsResponse) {
			t.Row("LIMIT", "ALGORITHM", "RATE", "MODE", "ALLOWED", "DENIED", "WOULD DENY", "MOST LIMITED")
			for _, l := range list.Limits {
				most := "-"
				if len(l.MostLimited) > 0 {
					most = terminal.Clip(terminal.Safe(l.MostLimited[0].Key), 40)
				}
				t.Row(l.Name, string(l.Algorithm), l.Rate, l.Mode, number(l.Counts.Allowed), number(l.Counts.Denied), number(l.Counts.WouldDeny), most)
			}
		})
	})
}

func drawLimit(t *terminal.Table, l *wire.Limit) {
	t.Field("limit", l.Name)
	t.Field("rule", ruleText(l.LimitRule))
	t.Field("store", joined(l.Store, l.Consistency, "on error "+l.OnStoreError))
	t.Field("allowed", number(l.Counts.Allowed))
	t.Field("denied", number(l.Counts.Denied))
	t.Field("would deny", number(l.Counts.WouldDeny))
	t.Field("store errors", number(l.Counts.StoreErrors))
	for _, key := range slices.Sorted(maps.Keys(l.Overrides)) {
		t.Field("override", terminal.Safe(key)+": "+ruleText(l.Overrides[key]))
	}
	for _, k := range l.MostLimited {
		t.Field("most limited", fmt.Sprintf("%s: %d denied", terminal.Safe(k.Key), k.Denied))
	}
}

func ruleText(r wire.LimitRule) string {
	if r.Unlimited {
		return "unlimited"
	}
	return joined(string(r.Algorithm), r.Rate, when(r.Burst != 0, "burst "+number(r.Burst)), when(r.MinGap != "", "min gap "+r.MinGap),
		when(r.SoftPercent != 0, fmt.Sprintf("soft %v%%", r.SoftPercent)), when(r.Elastic != nil, "elastic"), r.Mode)
}

func newNodes() *cobra.Command {
	return connected(&cobra.Command{
		Use:               "nodes",
		Short:             "Show the live nodes, and the queues that each owns",
		Example:           "  sluice nodes --url https://sluice.example.com",
		Args:              takes(0),
		ValidArgsFunction: cobra.NoFileCompletions,
	}, func(s *session, _ []string) error {
		return get(s, api.Path("nodes"), func(t *terminal.Table, list *wire.NodeList) {
			t.Row("NODE", "STATE", "QUEUES", "NOTE")
			for _, n := range list.Nodes {
				t.Row(n.Name, n.State, dash(strings.Join(n.Queues, ",")), joined(when(n.Self, "the one asked"), when(n.ConfigDiffers, "its configuration differs")))
			}
		})
	})
}
