package remote

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"net/url"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/sluice/sluice/cmd/sluice/internal/api"
	"github.com/sluice/sluice/cmd/sluice/internal/terminal"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const (
	usualListing = 100
	listedCells  = 40   // of a body or an error in a listing
	shownCells   = 4096 // and of one job's
)

func newJobs() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "jobs QUEUE [ID]",
		Short:             "List a queue's jobs in order of arrival, or show one",
		Example:           "  sluice jobs orders --state dead\n  sluice jobs orders --key acme --all --json\n  sluice jobs orders c0a9eda5bc32ea5e2269fe6bee22c312",
		Args:              takes(2, "QUEUE"),
		ValidArgsFunction: completeQueue,
	}
	l := newListing(cmd, "jobs", "only jobs in this `STATE`")
	cmd.PreRunE = func(_ *cobra.Command, args []string) error {
		if len(args) == 2 && (l.key != nil || l.state != 0) {
			return errors.New("give an ID, or --key and --state, not both")
		}
		return nil
	}
	return connected(cmd, func(s *session, args []string) error {
		if len(args) == 2 {
			return get(s, api.Path("queues", args[0], "jobs", args[1]), drawJob)
		}
		return list(s, l, args[0], []string{"ID", "KEY", "STATE", "ATTEMPT", "AGE", "BODY", "LAST ERROR"},
			func(page *wire.JobPage) ([]*wire.Job, string) { return page.Jobs, page.Cursor },
			func(j *wire.Job) []string {
				return []string{
					j.ID, terminal.Safe(j.Key), j.State.String(), number(j.Attempt), spanText(time.Since(j.CreatedAt).Round(time.Second)),
					dash(payloadText(j.Body, j.BodyBase64, listedCells)), dash(excerpt(j.LastError, listedCells)),
				}
			})
	})
}

func drawJob(t *terminal.Table, j *wire.Job) {
	t.Field("id", j.ID)
	t.Field("key", terminal.Safe(j.Key))
	t.Field("state", j.State.String()+when(j.Duplicate, " (a duplicate: this is the first job)"))
	if j.Position != nil {
		t.Field("position", number(*j.Position))
	}
	t.Field("eta", etaText(j.ETA))
	t.Field("attempt", number(j.Attempt))
	t.Field("cost", when(j.Cost > 1, number(j.Cost)))
	t.Field("priority", when(j.Priority != queue.Normal, j.Priority.String()))
	t.Field("created", timeText(j.CreatedAt))
	t.Field("ended", timeText(j.EndedAt))
	t.Field("content type", j.ContentType)
	t.Field("traceparent", j.Traceparent)
	for _, name := range slices.Sorted(maps.Keys(j.Meta)) {
		t.Field("meta "+name, terminal.Safe(j.Meta[name]))
	}
	t.Field("body", payloadText(j.Body, j.BodyBase64, shownCells))
	t.Field("result", payloadText(j.Result, j.ResultBase64, shownCells))
	t.Field("last error", excerpt(j.LastError, shownCells))
}

func newKeys() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "keys QUEUE",
		Short:             "List a queue's keys that have work, a pause or an override",
		Example:           "  sluice keys webhooks\n  sluice keys webhooks --state dead",
		Args:              takes(1, "QUEUE"),
		ValidArgsFunction: completeQueue,
	}
	l := newListing(cmd, "keys", "only keys with a job in this `STATE`")
	return connected(cmd, func(s *session, args []string) error {
		return list(s, l, args[0], slices.Concat([]string{"KEY", "RATE", "WEIGHT"}, countHeadings, []string{"HELD BY"}),
			func(page *wire.KeyPage) ([]queue.KeyStatus, string) { return page.Keys, page.Cursor },
			func(k queue.KeyStatus) []string {
				rate := dash(paceText(k.Rate, k.CostRate)) + when(k.Override != queue.Override{}, " (override)")
				held := joined(heldText(k.Bottleneck, k.Paused), when(!k.RestingUntil.IsZero(), "resumes "+etaText(k.RestingUntil)))
				return slices.Concat([]string{terminal.Safe(k.Key), rate, fmt.Sprint(k.Weight)}, countCells(k.Counts), []string{dash(held)})
			})
	})
}

// A listing is what the flags of jobs or keys select.
type listing struct {
	noun   string
	key    *string
	state  queue.State
	cursor string
	limit  int
	all    bool
}

func newListing(cmd *cobra.Command, noun, stateUsage string) *listing {
	l := &listing{noun: noun, limit: usualListing}
	option(cmd, &l.key, "key", "only this `KEY`", optional(parseKey))
	stateFlag(cmd, &l.state, stateUsage)
	option(cmd, &l.limit, "limit", "list at most `N` (default "+number(usualListing)+")", wholeFrom(1))
	cmd.Flags().BoolVar(&l.all, "all", false, "list every one")
	cmd.Flags().StringVar(&l.cursor, "cursor", "", "go on from the `CURSOR` at which a listing ended")
	cmd.MarkFlagsMutuallyExclusive("limit", "all")
	return l
}

func (l *listing) query(most int) string {
	query := url.Values{"limit": {number(min(most, wire.MaxBatch))}}
	if l.key != nil {
		query.Set("key", *l.key)
	}
	if l.state != 0 {
		query.Set("state", l.state.String())
	}
	if l.cursor != "" {
		query.Set("cursor", l.cursor)
	}
	return "?" + query.Encode()
}

// list writes the pages as they come, so that it holds one at a time. In JSON they make one long page.
func list[Page, Item any](s *session, l *listing, queueName string, headings []string, open func(*Page) ([]Item, string), row func(Item) []string) error {
	if l.all {
		l.limit = math.MaxInt
	}
	var table terminal.Table
	table.Row(headings...)
	text := `{"` + l.noun + `":[`
	for listed, more := 0, true; more; more = l.cursor != "" && listed < l.limit {
		page, err := api.Get[Page](s.ctx, s.client, api.Path("queues", queueName, l.noun)+l.query(l.limit-listed))
		if err != nil {
			return err
		}
		var items []Item
		items, l.cursor = open(&page)
		for _, item := range items {
			if listed++; !s.json {
				table.Row(row(item)...)
				continue
			}
			member, err := safeJSON(item)
			if err == nil {
				_, err = io.WriteString(s.out, text+when(listed > 1, ",")+member)
			}
			if text = ""; err != nil {
				return err
			}
		}
		if !s.json {
			if err := table.Flush(s.out); err != nil {
				return err
			}
		}
	}
	if !s.json {
		_, err := io.WriteString(s.log, when(l.cursor != "", "There may be more: add --all, or --cursor="+terminal.Safe(l.cursor)+"\n"))
		return err
	}
	cursor, err := safeJSON(l.cursor)
	if err == nil {
		_, err = io.WriteString(s.out, text+"]"+when(l.cursor != "", `,"cursor":`+cursor)+"}\n")
	}
	return err
}
