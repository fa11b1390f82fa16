package demo

import (
	"context"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sluice/sluice/cmd/sluice/internal/api"
	"github.com/sluice/sluice/cmd/sluice/internal/terminal"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

const (
	redrawEvery = 250 * time.Millisecond
	textRows    = 12 // of a frame, beside its charts
	axisCells   = 6
	chartUnit   = 30 // jobs a second: the height of the releases' chart, and a third of the arrivals'

	// The second screen, with no cursor and no wrapping, and the way back.
	enterScreen = "\x1b[?1049h\x1b[?25l\x1b[?7l"
	leaveScreen = "\x1b[?7h\x1b[?25h\x1b[?1049l"
	yellow      = "\x1b[33m"
	green       = "\x1b[32m"
	plain       = "\x1b[0m"
)

// A scene is all that is shown at one moment.
type scene struct {
	*figures
	url    string
	status queue.Status
	keys   []queue.KeyStatus
}

// watch shows the demo until ctx ends: as a picture on a terminal, and otherwise as a line a second.
func watch(ctx context.Context, out io.Writer, client *api.Client, t *tally, url string) error {
	s := scene{url: url}
	_, _, drawn := terminal.Size(out)
	text := fmt.Sprintf("Console: %s/\nTry: %s\n", url, s.suggestion())
	if drawn {
		text = enterScreen
		defer fmt.Fprint(out, leaveScreen)
	}
	for reported := 0; ; {
		// After a failure the last answer stays, and the server's log says why.
		if status, err := api.Get[queue.Status](ctx, client, api.Path("queues", queueName)); err == nil {
			s.status = status
		}
		s.figures = t.snapshot(time.Now())
		if columns, rows, _ := terminal.Size(out); drawn {
			if page, err := api.Get[wire.KeyPage](ctx, client, api.Path("queues", queueName, "keys")); err == nil {
				s.keys = page.Keys
			}
			text += "\x1b[H" + strings.Join(s.frame(columns, rows, os.Getenv("NO_COLOR") == ""), "\x1b[K\r\n") + "\x1b[J"
		}
		for ; !drawn && reported < s.now; reported++ {
			text += fmt.Sprintf("%3ds  arrived %3d  released %3d  %s\n", reported+1, s.at(reported).arrived, s.at(reported).released, s.backlog())
		}
		if _, err := io.WriteString(out, text); err != nil {
			return err
		}
		select {
		case <-time.After(redrawEvery):
			text = ""
		case <-ctx.Done():
			return nil
		}
	}
}

func (s *scene) suggestion() string {
	return "sluice pause " + queueName + " --url " + s.url
}

func (s *scene) backlog() string {
	c := s.status.Counts
	return fmt.Sprintf("queued %d  parked %d  dead %d  held by %s", c.Queued, c.Parked, c.Dead, s.status.Bottleneck)
}

// frame returns at most rows lines. The two charts have one scale, which grows only if the rate is raised.
func (s *scene) frame(columns, rows int, color bool) []string {
	unitRows := min(max((rows-textRows)/4, 1), 6)
	seconds := min(max((columns-axisCells-1)/2, 1), history)
	var arrived, released []int
	for second := max(0, s.now-seconds+1); second <= s.now; second++ {
		arrived, released = append(arrived, s.at(second).arrived), append(released, s.at(second).released)
	}
	unit := chartUnit * max(1, (slices.Max(released)+chartUnit*3/4)/chartUnit, (slices.Max(arrived)+2*chartUnit)/(3*chartUnit))
	paint := func(ink string) func(string) string {
		if !color {
			return func(text string) string { return text }
		}
		return func(text string) string { return ink + text + plain }
	}
	last := s.at(s.now - 1)

	var table terminal.Table
	table.Row("TENANT", "SENDS", "ARRIVED", "RELEASED", "WAITING", "LAST WAIT")
	for i, tenant := range tenants {
		sends, waiting := "steadily", 0
		if tenant.period > 0 {
			sends = "in bursts"
		}
		if k := slices.IndexFunc(s.keys, func(k queue.KeyStatus) bool { return k.Key == tenant.name }); k >= 0 {
			waiting = s.keys[k].Counts.Queued + s.keys[k].Counts.Parked
		}
		table.Row(tenant.name, sends, strconv.Itoa(s.tenants[i].arrived), strconv.Itoa(s.tenants[i].released), strconv.Itoa(waiting),
			fmt.Sprintf("%.2fs", s.waits[i].Seconds()))
	}
	lines := slices.Concat(
		[]string{"Sluice demo    Console: " + s.url + "/    Ctrl-C stops it", fmt.Sprintf("Arriving: %d/s", last.arrived)},
		chart(arrived, 3*unit, 3*unitRows, unitRows, paint(yellow)),
		[]string{fmt.Sprintf("Released: %d/s, with the rate set to %s", last.released, s.status.Rate)},
		chart(released, unit, unitRows, unitRows, paint(green)),
		[]string{""},
		table.Lines(),
		[]string{
			"Queue " + queueName + ": " + s.backlog(),
			fmt.Sprintf("Limit %s: allowed %d  denied %d", limitName, s.allowed, s.denied),
			"Try: " + s.suggestion(),
		})
	return lines[:min(len(lines), max(rows, 1))]
}

// chart draws each value as a bar two cells wide, in eighths of a row, and labels every few rows with the value at their top.
func chart(values []int, top, rows, labelEvery int, paint func(string) string) []string {
	eighths := []rune(" ▁▂▃▄▅▆▇█")
	var lines []string
	for row := rows - 1; row >= 0; row-- {
		axis := "     │"
		if (row+1)%labelEvery == 0 {
			axis = fmt.Sprintf("%4d ┤", top*(row+1)/rows)
		}
		var bars []rune
		for _, v := range values {
			cell := eighths[min(max((v*rows*8+top/2)/top-row*8, 0), 8)]
			bars = append(bars, cell, cell)
		}
		lines = append(lines, axis+paint(string(bars)))
	}
	return lines
}
