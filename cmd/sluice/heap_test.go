package main

import (
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/units"
)

func TestGCPercent(t *testing.T) {
	for live, want := range map[uint64]int{0: 100, 96 * units.MiB: 100, 192 * units.MiB: 50, 8 * units.GiB: 25} {
		if got := gcPercent(live); got != want {
			t.Errorf("with %d bytes live: %d%%, want %d%%", live, got, want)
		}
	}
}

func TestTheCollectorsTargetFollowsTheLiveHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	await := func(want uint64) {
		t.Helper()
		percent := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		for deadline := time.Now().Add(sluicetest.Patience); ; runtime.GC() {
			if metrics.Read(percent); percent[0].Value.Uint64() == want {
				return
			}
			if time.Now().After(deadline) {
				t.Fatalf("the target is %d%%, want %d%%", percent[0].Value.Uint64(), want)
			}
		}
	}
	boundGarbage()
	backlog := make([]byte, 4*garbageRoom) // never touched, so never resident
	await(leastGCPercent)
	runtime.KeepAlive(backlog)
	await(100)
}
