package demo

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sluice/sluice/queue"
)

func TestABarIsAsTallAsItsValue(t *testing.T) {
	got := chart([]int{0, 4, 8, 10, 16}, 16, 2, 1, strings.Clone)
	if want := []string{"  16 ┤      ▂▂██", "   8 ┤  ▄▄██████"}; !slices.Equal(got, want) {
		t.Errorf("the chart is\n%s", strings.Join(got, "\n"))
	}
}

func TestAFrameFitsAnyTerminalAfterAnyTime(t *testing.T) {
	var began time.Time
	tally := newTally(began)
	tally.arrive(began, "acme", true)
	later := began.Add(history * time.Second)
	tally.release(later, &queue.Job{Key: "a visitor's"})
	s := scene{figures: tally.snapshot(later)}
	if got := s.at(s.now); got != (flow{released: 1}) {
		t.Errorf("the last second has %+v", got)
	}
	for _, size := range [][2]int{{0, 0}, {1, 1}, {20, 10}, {80, 24}, {1000, 200}} {
		lines := s.frame(size[0], size[1], false)
		if len(lines) > max(size[1], 1) || size[1] >= 24 && !strings.HasPrefix(lines[len(lines)-1], "Try:") {
			t.Errorf("at %v the frame is\n%s", size, strings.Join(lines, "\n"))
		}
	}
}
