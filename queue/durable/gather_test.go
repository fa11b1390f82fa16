package durable

import (
	"testing"
	"time"
)

func TestAFinePaceHandsOverSeveralJobsAtOnce(t *testing.T) {
	t.Parallel()
	simulate(t, roomy(10_000), func(t *testing.T, r *rig) {
		r.fill(12_000, body(""))
		got := r.consume(time.Second, 1, 100, succeed)
		got.keepsPace(t, 10_000, 1)
		got.reaches(t, 10_000, time.Second)
		instants := make(map[int64]bool)
		for _, a := range got {
			instants[a.at.UnixNano()] = true
		}
		if len(instants) > len(got)/4 {
			t.Errorf("%d jobs left in %d answers, want at least four in each", len(got), len(instants))
		}
	})
}
