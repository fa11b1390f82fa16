package forecast

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"unicode/utf8"

	"github.com/sluice/sluice/internal/units"
)

func count[T int | int64](n T) string {
	text := strconv.FormatInt(int64(n), 10)
	for i := len(text) - 3; i > 0; i -= 3 {
		text = text[:i] + "," + text[i:]
	}
	return text
}

// percent has as many decimals as it takes to tell a part from none and from all.
func percent(part, whole int) string {
	share, decimals := 100*float64(part)/float64(whole), 1
	for gap := min(share, 100-share); gap > 0 && gap < 1; gap *= 10 {
		decimals++
	}
	return strconv.FormatFloat(share, 'f', decimals, 64) + "%"
}

func plural(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return count(n) + " " + noun
}

// printable quotes a key that is empty, or that a terminal would not show as it is.
func printable(key string) string {
	if quoted := strconv.Quote(key); key == "" || key != strings.TrimSpace(key) || key[0] == '"' || !utf8.ValidString(key) ||
		strings.ContainsFunc(key, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return quoted
	}
	return key
}

// table aligns lines of cells that are separated by tabs.
func table(rows ...string) string {
	var b strings.Builder
	w := tabwriter.NewWriter(&b, 0, 0, 2, ' ', 0)
	fmt.Fprintln(w, strings.Join(rows, "\n"))
	_ = w.Flush() // a Builder does not fail
	return b.String()
}

func (r *Report) title() string {
	if r.LimitVerdicts != nil {
		return "Limit " + r.Limit + ": " + r.Rule
	}
	return "Queue " + r.Queue + ": " + r.Rule
}

func (r *Report) traffic() string {
	return fmt.Sprintf("%s over %s, under %s", plural(r.Requests, "request"), r.Duration, plural(r.Keys, "key"))
}

// Text is for a terminal, and safe there whatever the trace held.
func (r *Report) Text() string {
	var rows []string
	verdict := func(name string, n int) { rows = append(rows, name+"\t"+count(n)+"\t"+percent(n, r.Requests)) }
	if r.LimitVerdicts != nil {
		verdict("Allowed", r.Allowed)
		verdict("Denied", r.Denied)
	} else {
		verdict("Accepted", r.Accepted)
		verdict("  parked", r.Parked)
		for outcome, name := range [...]string{Expired: "  expired", Dead: "  dead", Stranded: "  never released"} {
			if name != "" && r.outcomes[outcome] > 0 {
				verdict(name, r.outcomes[outcome])
			}
		}
		verdict("Refused", r.Refused)
	}
	for _, code := range slices.Sorted(maps.Keys(r.Reasons)) {
		if r.QueueVerdicts != nil || r.Reasons["rate_limited"] != r.Denied {
			verdict("  "+code, r.Reasons[code])
		}
	}
	text := r.title() + "\n" + r.traffic() + "\n\n" + table(rows...) + "\n" + table(r.figures()...)
	if r.Keys > 1 && len(r.Hardest) > 0 {
		// The key comes last, where no width of its own can shift a column.
		rows = []string{"REQUESTS\tNOT PASSED\tWORST WAIT\tKEY"}
		for _, key := range r.Hardest {
			rows = append(rows, fmt.Sprintf("%s\t%s\t%s\t%s", count(key.Requests), count(key.Lost), key.WorstWait, printable(key.Key)))
		}
		text += "\nKeys hit hardest:\n" + table(rows...)
	}
	return text + r.remarks()
}

func (r *Report) figures() []string {
	rows := []string{fmt.Sprintf("Wait\tp50 %s, p99 %s, worst %s", r.Wait.P50, r.Wait.P99, r.Wait.Worst), "Peak depth\t" + count(r.PeakDepth)}
	if r.LimitVerdicts != nil {
		peak := fmt.Sprintf("Most for a key in any %s\t%s", units.FormatDuration(r.period), count(r.PeakInPeriod))
		if r.PeakDepth == 0 {
			return []string{peak}
		}
		return append(rows, peak)
	}
	if r.PeakParked > 0 {
		rows = append(rows, "Peak parked\t"+count(r.PeakParked))
	}
	if r.Stranded == 0 {
		rows = append(rows, "Drained\t"+r.Drain.String()+" after the last request")
	}
	return rows
}

func (r *Report) remarks() (text string) {
	for _, note := range r.Notes {
		text += "Note: " + note + ".\n"
	}
	if r.Count > 0 {
		text += fmt.Sprintln(r.Unreadable)
	}
	if text != "" {
		text = "\n" + text
	}
	return text
}

// Text sets the algorithms side by side.
func (c *Comparison) Text() string {
	first := c.Algorithms[0]
	rows := []string{"ALGORITHM\tALLOWED\tDENIED\tSHARE\tWAIT P50\tP99\tWORST\tMOST FOR A KEY IN ANY " + units.FormatDuration(first.period)}
	for _, r := range c.Algorithms {
		rows = append(rows, fmt.Sprintf("%s\t%s\t%s\t%s\t%s\t%s\t%s\t%s", r.Algorithm, count(r.Allowed), count(r.Denied),
			percent(r.Denied, r.Requests), r.Wait.P50, r.Wait.P99, r.Wait.Worst, count(r.PeakInPeriod)))
	}
	return c.title() + "\n" + first.traffic() + "\n\n" + table(rows...) + first.remarks()
}

func (c *Comparison) title() string {
	first := c.Algorithms[0]
	return strings.Replace(first.title(), ": "+first.Algorithm+", ", ": ", 1) + " for the buckets"
}

// Verdict is the answer in a sentence or two.
func (t *Tuning) Verdict() string {
	if !t.Met {
		return fmt.Sprintf("No %s meets %q: %s.", t.Field, t.Goal, t.Why)
	}
	text := fmt.Sprintf("The least %s that meets %q is %s", t.Field, t.Goal, t.Value)
	if t.Configured != "" {
		text += " (configured: " + t.Configured + ")"
	}
	if t.Why != "" {
		text += ".\nW" + t.Why[1:]
	}
	return text + "."
}

// Text is the simulation that the verdict rests on, and then the verdict unless it is a failure.
func (t *Tuning) Text() string {
	if !t.Met {
		return t.Result.Text() + "\n"
	}
	return t.Result.Text() + "\n" + t.Verdict() + "\n"
}
