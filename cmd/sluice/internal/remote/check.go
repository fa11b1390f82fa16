package remote

import (
	"context"
	"encoding/json"
	"errors"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/cmd/sluice/internal/api"
	"github.com/sluice/sluice/cmd/sluice/internal/terminal"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/internal/wire"
)

func newCheck() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check LIMIT[=KEY]...",
		Short: "Spend from limits, and exit with 1 if they deny it",
		Long: "Spend from all of the limits or from none, and exit with 1 if they deny it.\n\n" +
			"A leaky bucket allows with a delay. With --wait the command sleeps through it; without, it only reports it.",
		Example: "  sluice check api --key alice\n  sluice check api=alice everyone --cost 5\n" +
			"  sluice check partner --wait 1m && ./call-partner",
		Args:              takes(-1, "LIMIT"),
		ValidArgsFunction: completeLimit,
	}
	var key string
	var cost *int64
	var wait time.Duration
	var request wire.CheckRequest
	option(cmd, &key, "key", "the `KEY` of each limit that names none", parseKey)
	option(cmd, &cost, "cost", "spend `N` units; 0 only looks (default 1)", optional(wholeFrom[int64](0)))
	option(cmd, &wait, "wait", "wait up to this `DURATION` to be allowed", parseSpan)
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		for _, arg := range args {
			limit, own, hasOwn := strings.Cut(arg, "=")
			if !hasOwn {
				own = key
			}
			if err := wire.CheckKey(own); err != nil {
				return err
			}
			request.Checks = append(request.Checks, wire.CheckEntry{Limit: limit, Key: own, Cost: cost})
		}
		return nil
	}
	return connected(cmd, func(s *session, _ []string) error { return check(s, request, wait) })
}

func check(s *session, request wire.CheckRequest, wait time.Duration) error {
	for deadline := time.Now().Add(wait); ; {
		answer, err := api.Post[json.RawMessage](s.ctx, s.client, api.Path("check"), request)
		if err != nil {
			return err
		}
		var verdict wire.CheckResponse
		if json.Unmarshal(answer, &verdict) != nil || len(verdict.Results) != len(request.Checks) {
			return errors.New("the server's answer is not a verdict")
		}
		pause := pauseAfter(&verdict)
		if wait > 0 && (verdict.Allowed || pause < time.Until(deadline)) {
			if !wake.Sleep(s.ctx, pause) {
				return context.Cause(s.ctx)
			}
			if !verdict.Allowed {
				continue
			}
		}
		err = present(s, answer, func(t *terminal.Table, v *wire.CheckResponse) { drawVerdict(t, request.Checks, v) })
		if err == nil && !verdict.Allowed {
			return errors.New("denied: try again in " + spanText(pause))
		}
		return err
	}
}

// pauseAfter is the time until an allowed check's turn, or until a denied one could pass.
func pauseAfter(v *wire.CheckResponse) time.Duration {
	var ms int64
	for _, r := range v.Results {
		if v.Allowed {
			ms = max(ms, r.DelayMS)
		} else if !r.Allowed {
			ms = max(ms, r.RetryAfterMS, 1)
		}
	}
	return time.Duration(ms) * time.Millisecond
}

func drawVerdict(t *terminal.Table, checks []wire.CheckEntry, v *wire.CheckResponse) {
	span := func(ms int64) string { return when(ms > 0, spanText(time.Duration(ms)*time.Millisecond)) }
	t.Row("LIMIT", "KEY", "VERDICT", "REMAINING", "RETRY AFTER", "FULL AFTER")
	for i, r := range v.Results {
		verdict := joined(when(r.Allowed, "allowed"), when(!r.Allowed, "denied"), when(r.DelayMS > 0, "after "+span(r.DelayMS)),
			when(r.Over, "over the limit"), when(r.WouldDeny, "would deny"), when(r.Degraded && r.Reason == "", "store down"), r.Reason)
		remaining := number(r.Remaining)
		if r.Unlimited {
			remaining = "unlimited"
		}
		t.Row(r.Limit, terminal.Safe(checks[i].Key), verdict, remaining, dash(span(r.RetryAfterMS)), dash(span(r.ResetMS)))
	}
}
