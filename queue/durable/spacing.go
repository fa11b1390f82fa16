package durable

import "time"

const (
	// spacing is the time from one append to the next while nothing needs them sooner.
	spacing = int64(4 * time.Millisecond)
	// maxLag is how far behind the pace consumers may be, and count as keeping up with it.
	// The pace makes up for several times as much.
	maxLag = int64(time.Millisecond)
)

// appendAt returns the instant from which the open frame should be appended.
//
// At a fine pace there is always a plan or a settlement to store, so a fast disk
// would be synced thousands of times a second, and no job would leave sooner
// for it. Those records can wait while the pace is all that holds jobs back:
// enough plans are stored already, and the consumers take each as it comes due.
// One that stops to wait for its settlements falls behind, which ends the wait.
func (t *term) appendAt(now int64, ahead time.Duration) int64 {
	c := &t.commit
	if pending := t.log.Pending(); pending == 0 || pending >= usualFrame || c.submitted > c.stored {
		return now
	}
	opens, lasts := t.sched.Stock()
	if lasts < ahead/2 {
		return now
	}
	return min(c.takenAt+spacing, opens+maxLag)
}
