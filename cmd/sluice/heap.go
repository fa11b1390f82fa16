package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"github.com/sluice/sluice/internal/units"
)

// Go lets a heap double between two collections. A large heap here is mostly
// the index of a backlog, which lasts, and garbage is made no faster for it. So
// the room for garbage stops growing at garbageRoom, until that would be less
// than leastGCPercent of what is live.
const (
	garbageRoom    = 96 * units.MiB
	leastGCPercent = 25
)

func gcPercent(live uint64) int {
	return int(min(100, max(leastGCPercent, 100*garbageRoom/max(1, live))))
}

// boundGarbage sets the collector's target now and after every collection,
// unless GOGC is set. It is the binary's to call, as it affects the whole process.
func boundGarbage() {
	if os.Getenv("GOGC") != "" {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	var adjust func(percent int)
	adjust = func(percent int) {
		metrics.Read(live)
		if wanted := gcPercent(live[0].Value.Uint64()); wanted != percent {
			percent = wanted
			debug.SetGCPercent(percent) // stops the world, hence only on a change
		}
		// The next collection frees this object. A pointer is never packed with live neighbours.
		runtime.AddCleanup(new(*byte), adjust, percent)
	}
	adjust(100)
}
