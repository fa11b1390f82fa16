package main

import (
	"runtime"
	"runtime/debug"
	"testing"
	"time"

	"github.com/sluice/sluice/internal/sluicetest"
	"github.com/sluice/sluice/internal/units"
)

func TestTheMemoryLimitFollowsTheLiveHeap(t *testing.T) {
	limit := func() int64 { return debug.SetMemoryLimit(-1) }
	await := func(least, most int64) {
		t.Helper()
		for deadline := time.Now().Add(sluicetest.Patience); limit() < least || limit() > most; runtime.GC() {
			if time.Now().After(deadline) {
				t.Fatalf("the limit is %d, want from %d to %d", limit(), least, most)
			}
		}
	}
	t.Setenv("GOGC", "")
	t.Setenv("GOMEMLIMIT", "")
	boundGarbage()
	backlog := make([]byte, 800*units.MiB) // never touched, so never resident
	await(1000*units.MiB, 1200*units.MiB)
	runtime.KeepAlive(backlog)
	await(garbageRoom, 300*units.MiB)
}
