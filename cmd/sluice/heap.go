package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/sluice/sluice/internal/units"
)

// Go lets a heap double between two collections, and is slow to return what it
// has freed. A large heap here is mostly the index of a backlog, which lasts,
// and garbage is made no faster for it. So garbage and free pages together get
// garbageRoom, or a quarter of what is in use if that is more.
const (
	garbageRoom = 96 * units.MiB
	limitStep   = 8 * units.MiB
)

// gcPercent lets a small heap use that room too. Timers are late while the
// collector marks, so each collection costs a fast queue a little of its rate.
const gcPercent = 800

func memoryLimit(inUse int64) int64 {
	return (inUse+max(garbageRoom, inUse/4))/limitStep*limitStep + limitStep
}

// memoryInUse returns the heap that the last collection kept, and all that the runtime holds beside the heap.
func memoryInUse() int64 {
	samples := []metrics.Sample{
		{Name: "/gc/heap/live:bytes"},
		{Name: "/memory/classes/total:bytes"},
		{Name: "/memory/classes/heap/objects:bytes"},
		{Name: "/memory/classes/heap/unused:bytes"},
		{Name: "/memory/classes/heap/free:bytes"},
		{Name: "/memory/classes/heap/released:bytes"},
	}
	metrics.Read(samples)
	inUse := samples[0].Value.Uint64() + samples[1].Value.Uint64()
	for _, heap := range samples[2:] {
		inUse -= heap.Value.Uint64()
	}
	return int64(inUse)
}

// boundGarbage moves the runtime's soft memory limit after every collection,
// unless the user tunes the collector. It affects the whole process, so it is
// the binary's to call and not the library's.
func boundGarbage() {
	if os.Getenv("GOGC") == "" && os.Getenv("GOMEMLIMIT") == "" {
		followMemory(0)
		debug.SetGCPercent(gcPercent)
		go trimWhenQuiet()
	}
}

func followMemory(limit int64) {
	if wanted := memoryLimit(memoryInUse()); wanted != limit {
		limit = wanted
		debug.SetMemoryLimit(limit) // stops the world, hence only on a change
	}
	// The next collection frees this object. A pointer is never packed with live neighbours.
	runtime.AddCleanup(new(*byte), followMemory, limit)
}

// The embedded NATS server keeps each block that it has used for ten seconds, and
// then puts it in a pool that takes three collections to empty. A node that has
// gone quiet would not make those for many minutes.
const (
	quietAfter    = 12 * time.Second
	poolLife      = 3
	worthTrimming = 256 * units.MiB
	lookEvery     = 3 * time.Second
)

// trimWhenQuiet gives memory back once after each busy spell that has left much more in use.
func trimWhenQuiet() {
	cycles := []metrics.Sample{{Name: "/gc/cycles/automatic:gc-cycles"}}
	var seen, trimmed uint64
	var seenAt time.Time
	var kept int64 // in use after the last trim, or less since
	for now := range time.Tick(lookEvery) {
		metrics.Read(cycles)
		if n := cycles[0].Value.Uint64(); n != seen {
			seen, seenAt = n, now
		}
		inUse := memoryInUse()
		kept = min(kept, inUse)
		if seen == trimmed || now.Sub(seenAt) < quietAfter || inUse < kept+worthTrimming {
			continue
		}
		trimmed = seen
		for range poolLife {
			runtime.GC()
		}
		debug.FreeOSMemory()
		kept = memoryInUse()
	}
}
