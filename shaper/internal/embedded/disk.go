package embedded

import (
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/sluice/sluice/internal/units"
)

const (
	// Draining and cleaning both append, so new jobs are refused while this
	// much is still free, or a quarter of a smaller disk.
	mostReserve = 256 * units.MiB
	measureFor  = 10 * time.Millisecond
)

// A disk watches the room under the data directory.
type disk struct {
	measure func() (free, total int64, err error)
	logger  *slog.Logger

	mu       sync.Mutex
	measured time.Time
	free     int64
	reserve  int64
	full     error
}

func newDisk(dir string, logger *slog.Logger) *disk {
	return &disk{measure: func() (int64, int64, error) { return space(dir) }, logger: logger}
}

// accepting returns an error while the disk is down to its reserve.
func (d *disk) accepting() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.refresh()
	return d.full
}

// writable reports whether there is room enough to begin a drain.
func (d *disk) writable() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.refresh()
	return d.free >= d.reserve/8
}

func (d *disk) refresh() {
	if time.Since(d.measured) < measureFor {
		return
	}
	d.measured = time.Now()
	free, total, err := d.measure()
	if err != nil {
		free, total = 0, 0 // a file system that tells nothing has no reserve
	}
	d.free, d.reserve = free, min(mostReserve, total/4)
	switch {
	case d.full == nil && free < d.reserve:
		d.full = fmt.Errorf("the data directory's disk is full, but for the %s or less that draining needs", units.FormatSize(d.reserve))
		d.logger.Warn("new jobs are refused until there is room", "cause", d.full)
	case d.full != nil && free >= d.reserve+d.reserve/16: // the margin keeps readiness from flapping
		d.full = nil
		d.logger.Info("the data directory's disk has room again")
	}
}
