package forecast

import (
	"fmt"
	"image/color"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/sluice/sluice/internal/forecast/picture"
	"github.com/sluice/sluice/internal/units"
)

const (
	chartWidth  = 960
	left, right = 72, chartWidth - 28
	top         = 66 // of the first panel
	// A panel has its caption above its plot, and its times below.
	captionRoom, timesRoom = 30, 28
)

var (
	ink    = color.RGBA{0x1f, 0x29, 0x33, 0xff}
	muted  = color.RGBA{0x5f, 0x6b, 0x7a, 0xff}
	rule   = color.RGBA{0xe8, 0xeb, 0xef, 0xff}
	grey   = color.RGBA{0xc3, 0xca, 0xd3, 0xff}
	blue   = color.RGBA{0x00, 0x66, 0xb8, 0xff}
	orange = color.RGBA{0xd5, 0x5e, 0x00, 0xff}
	sky    = color.RGBA{0x8e, 0xc1, 0xe8, 0xff}
)

// A series has a value for each slot of a timeline.
type series struct {
	name   string
	colour color.RGBA
	filled bool
	values []int
}

type panel struct {
	caption string
	slot    time.Duration
	scale   float64 // turns a value into what the axis shows
	series  []series
}

// Chart draws what arrives against what passes and, if anything waits, the depth.
func (r *Report) Chart() *picture.Picture {
	unit, name := r.timeline.unit()
	panels := []panel{r.flow("Requests "+name, unit)}
	if r.PeakDepth > 0 {
		caption := fmt.Sprintf("Waiting, at most %s; p99 wait %s", count(r.PeakDepth), r.Wait.P99)
		panels = append(panels, panel{caption, r.timeline.slot, 1, []series{{"", sky, true, r.timeline.depth}}})
	}
	subtitle := fmt.Sprintf("%s; %s did not pass", r.traffic(), percent(r.lost(), r.Requests))
	return draw(r.title(), subtitle, panels, 380/float64(len(panels)), false)
}

// Chart draws each algorithm's flow, all to one scale.
func (c *Comparison) Chart() *picture.Picture {
	first := c.Algorithms[0]
	unit, name := first.timeline.unit()
	var panels []panel
	for _, r := range c.Algorithms {
		panels = append(panels, r.flow(fmt.Sprintf("%s: %s denied", r.Algorithm, percent(r.Denied, r.Requests)), unit))
	}
	return draw(c.title(), first.traffic()+"; in requests "+name, panels, 110, true)
}

// Chart draws the simulation that the verdict rests on.
func (t *Tuning) Chart() *picture.Picture { return t.Result.Chart() }

// unit returns the shortest period in which the busiest slot has a few requests.
func (t *timeline) unit() (time.Duration, string) {
	switch perSecond := float64(slices.Max(t.arrived)) / t.slot.Seconds(); {
	case perSecond >= 2:
		return time.Second, "a second"
	case perSecond*60 >= 2:
		return time.Minute, "a minute"
	}
	return time.Hour, "an hour"
}

func (r *Report) flow(caption string, unit time.Duration) panel {
	t := &r.timeline
	p := panel{caption, t.slot, float64(unit) / float64(t.slot), []series{{"arrived", grey, true, t.arrived}}}
	if slices.Max(t.lost) > 0 {
		p.series = append(p.series, series{"did not pass", orange, false, t.lost})
	}
	p.series = append(p.series, series{"passed", blue, false, t.passed})
	return p
}

func (p *panel) peak() (most float64) {
	for _, s := range p.series {
		most = max(most, float64(slices.Max(s.values))*p.scale)
	}
	return most
}

func draw(title, subtitle string, panels []panel, height float64, oneScale bool) *picture.Picture {
	each := captionRoom + height + timesRoom
	pic := &picture.Picture{Title: title, Width: chartWidth, Height: int(top+each*float64(len(panels))) + 22}
	pic.Text(picture.Point{X: left, Y: 30}, picture.Left, min(18, 1650/float64(len(title))), ink, title)
	pic.Text(picture.Point{X: left, Y: 52}, picture.Left, 13, muted, subtitle)
	var span time.Duration
	var peak float64
	for _, p := range panels {
		span, peak = max(span, p.slot*time.Duration(len(p.series[0].values))), max(peak, p.peak())
	}
	for i, p := range panels {
		if !oneScale {
			peak = p.peak()
		}
		p.draw(pic, top+each*float64(i)+captionRoom, height, span, peak)
	}
	pic.Text(picture.Point{X: (left + right) / 2, Y: float64(pic.Height) - 12}, picture.Centre, 12, muted, "time since the first request")
	return pic
}

// roundStep returns the first of 1, 2, 5, 10 and so on from least on.
func roundStep(least float64) float64 {
	power := math.Pow(10, math.Floor(math.Log10(max(least, 1))))
	for _, n := range []float64{1, 2, 5} {
		if n*power >= least {
			return n * power
		}
	}
	return 10 * power
}

func (p *panel) draw(pic *picture.Picture, y, height float64, span time.Duration, peak float64) {
	step := roundStep(peak / math.Round(height/36))
	ceiling := step * max(1, math.Ceil(peak/step))
	at := func(t time.Duration, value float64) picture.Point {
		return picture.Point{X: left + (right-left)*float64(t)/float64(span), Y: y + height*(1-value/ceiling)}
	}
	for value := 0.0; value <= ceiling; value += step {
		pic.Line(rule, 1, at(0, value), at(span, value))
		pic.Text(at(0, value).Add(-8, 4), picture.Right, 11, muted, count(int64(value)))
	}
	for t, tick := time.Duration(0), roundSpan(span/9); t <= span; t += tick {
		label := units.FormatDuration(t)
		if t > units.Day && t%units.Day != 0 {
			label = strconv.Itoa(int(t.Hours())) + "h"
		}
		pic.Line(muted, 1, at(t, 0), at(t, 0).Add(0, 4))
		pic.Text(at(t, 0).Add(0, 17), picture.Centre, 11, muted, label)
	}
	pic.Text(picture.Point{X: left, Y: y - 10}, picture.Left, 13, ink, p.caption)
	for i, s := range p.series {
		var steps []picture.Point
		for slot, n := range s.values {
			begins, value := p.slot*time.Duration(slot), float64(n)*p.scale
			steps = append(steps, at(begins, value), at(begins+p.slot, value))
		}
		if s.filled {
			pic.Fill(s.colour, append(steps, at(p.slot*time.Duration(len(s.values)), 0), at(0, 0))...)
		} else {
			pic.Line(s.colour, 1.4, steps...)
		}
		if key := (picture.Point{X: right - 104*float64(len(p.series)-i) + 30, Y: y - 14}); s.name != "" {
			pic.Line(s.colour, 6, key, key.Add(14, 0))
			pic.Text(key.Add(19, 4), picture.Left, 12, muted, s.name)
		}
	}
}
