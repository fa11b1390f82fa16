// Package chart draws the pace of several consumers as an SVG image.
package chart

import (
	"bytes"
	"fmt"
	"html"
	"slices"
	"time"
)

const (
	bin   = 10 * time.Millisecond
	shown = 2 * time.Second
	bins  = int(shown / bin)

	left, top   = 50, 40
	binWidth    = 4
	plotHeight  = 72
	panelHeight = plotHeight + 38
	// tallest is the height of a panel, in multiples of the rate. Taller bars are cut.
	tallest = 6
)

// A Line is the instants at which a consumer started its jobs, in order.
type Line struct {
	Name string
	At   []time.Duration
}

// Pace draws a panel for each line, the first in a colour of its own, with a bar for every 10 ms.
func Pace(rate int, lines []Line) []byte {
	var svg bytes.Buffer
	even, right := float64(rate)*bin.Seconds(), left+bins*binWidth
	height := top + len(lines)*panelHeight + 20
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" font-family="sans-serif" font-size="13" fill="#222">`+"\n", right+25, height)
	fmt.Fprintln(&svg, `<rect width="100%" height="100%" fill="#fff"/>`)
	text := func(x, y int, anchor, words string) {
		fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="%s">%s</text>`+"\n", x, y, anchor, html.EscapeString(words))
	}
	text(left, 22, "start", fmt.Sprintf("Jobs started in each %v, with the rate set to %d a second. The dashed line is the rate.", bin, rate))
	for i, line := range lines {
		base, counts, colour := top+(i+1)*panelHeight-10, count(line.At), "#d9730d"
		if i == 0 {
			colour = "#1f6fd0"
		}
		text(left, base-plotHeight-7, "start", line.Name)
		text(right, base-plotHeight-7, "end", fmt.Sprint("tallest bar: ", slices.Max(counts)))
		fmt.Fprintf(&svg, `<rect x="%d" y="%d" width="%d" height="%d" fill="#f4f4f4"/>`+"\n", left, base-plotHeight, right-left, plotHeight)
		fmt.Fprintf(&svg, `<path stroke="%s" stroke-width="%d" d="`, colour, binWidth-1)
		for at, n := range counts {
			fmt.Fprintf(&svg, "M%d %dv-%.1f", left+at*binWidth+binWidth/2, base, plotHeight*min(1, float64(n)/even/tallest))
		}
		fmt.Fprintf(&svg, "\"/>\n"+`<path stroke="#222" stroke-dasharray="4" d="M%d %dH%d"/>`+"\n", left, base-plotHeight/tallest, right)
		text(left-6, base-plotHeight/tallest+4, "end", fmt.Sprint(even))
		text(left-6, base-plotHeight+10, "end", fmt.Sprint(even*tallest, "+"))
	}
	for at := time.Duration(0); at <= shown; at += shown / 4 {
		text(left+int(at/bin)*binWidth, height-12, "middle", fmt.Sprint(at.Seconds(), " s"))
	}
	fmt.Fprintln(&svg, "</svg>")
	return svg.Bytes()
}

func count(at []time.Duration) []int {
	counts := make([]int, bins)
	for _, instant := range at {
		if i := int((instant - at[0]) / bin); i < bins {
			counts[i]++
		}
	}
	return counts
}
