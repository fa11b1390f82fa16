package remote

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/sluice/sluice/algorithms"
	"github.com/sluice/sluice/cmd/sluice/internal/terminal"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue"
)

// The texts here are empty for what is not set, which a listing shows with [dash].

func dash(text string) string { return cmp.Or(text, "-") }

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

func joined(parts ...string) string {
	var kept []string
	for _, part := range parts {
		if part != "" {
			kept = append(kept, part)
		}
	}
	return strings.Join(kept, ", ")
}

func number[N int | int64](n N) string { return strconv.FormatInt(int64(n), 10) }

func counted(n int, noun string) string { return number(n) + " " + noun + when(n != 1, "s") }

func rateText(r algorithms.Rate) string { return when(!r.IsZero(), r.String()) }

func paceText(rate, costRate algorithms.Rate) string {
	return joined(rateText(rate), when(!costRate.IsZero(), "cost "+costRate.String()))
}

func overrideText(o queue.Override) string {
	return joined(paceText(o.Rate, o.CostRate), when(o.Burst != 0, "burst "+number(o.Burst)), when(o.Weight != 0, fmt.Sprint("weight ", o.Weight)))
}

func sizeText(bytes int64) string {
	switch {
	case bytes < units.MiB:
		return fmt.Sprintf("%.1fKiB", float64(bytes)/units.KiB)
	case bytes < units.GiB:
		return fmt.Sprintf("%.1fMiB", float64(bytes)/units.MiB)
	}
	return fmt.Sprintf("%.1fGiB", float64(bytes)/units.GiB)
}

// spanText is as exact as a person needs.
func spanText(d time.Duration) string {
	if d < 10*time.Second {
		return max(d, 0).Round(time.Millisecond).String()
	}
	return d.Round(time.Second).String()
}

func timeText(t time.Time) string { return when(!t.IsZero(), t.Local().Format(time.RFC3339)) }

func etaText(t time.Time) string { return when(!t.IsZero(), "in "+spanText(time.Until(t))) }

// excerpt shows the start of a user's text in so many cells.
func excerpt(text string, cells int) string {
	return when(text != "", terminal.Clip(terminal.Safe(text), cells))
}

func payloadText(text *string, binary []byte, cells int) string {
	if text != nil {
		return excerpt(*text, cells)
	}
	return when(binary != nil, "("+counted(len(binary), "byte")+", not text)")
}

var countHeadings = []string{"QUEUED", "PARKED", "SCHEDULED", "ACTIVE", "DEAD"}

func countCells(c queue.Counts) []string {
	return []string{number(c.Queued), number(c.Parked), number(c.Scheduled), number(c.Active), number(c.Dead)}
}

func heldText(b queue.Bottleneck, paused bool) string {
	if b == queue.BottleneckNone {
		return when(paused, "paused")
	}
	return string(b)
}
