package durable

import "time"

const (
	// comeBack is how soon after an answer a consumer must pull again to count as steady.
	comeBack = int64(25 * time.Millisecond)
	// steadyAfter is how long pulls must have followed each other before more are expected.
	steadyAfter = int64(15 * time.Millisecond)
	// headStart is planned for a steady consumer that has no record yet.
	headStart = 16
	// catchUp multiplies the plans while a steady consumer is kept waiting.
	catchUp = 16
)

// demand estimates how many releases to keep planned.
//
// Planning only for the pulls that are waiting would make each pull wait for an
// append. So once pulls follow each other steadily, more are planned for those
// to come. Until then none are, because a crash leaves a planned job leased.
type demand struct {
	waiting int   // jobs that the waiting pulls ask for
	since   int64 // when pulls began to follow each other
	steady  bool
	leftAt  int64 // when a pull was last answered

	// Jobs handed over in the window that began at windowAt, and in the one before.
	windowAt          int64
	current, previous int
}

func (d *demand) arrive(now int64, most int) {
	if !d.present(now, comeBack) {
		d.since = now
	}
	d.steady = now-d.since >= steadyAfter
	d.waiting += most
}

func (d *demand) leave(now int64, most, got int) {
	d.waiting -= most
	d.current += got
	d.leftAt = now
}

// present reports whether a pull is waiting, or was within the given time.
func (d *demand) present(now, within int64) bool { return d.waiting > 0 || now-d.leftAt <= within }

func (d *demand) want(now int64, ahead time.Duration) int {
	if age := now - d.windowAt; age >= int64(ahead) {
		if d.previous = d.current; age >= 2*int64(ahead) {
			d.previous = 0
		}
		d.windowAt, d.current = now, 0
	}
	if !d.steady || !d.present(now, comeBack) {
		return d.waiting
	}
	lately := max(d.current, d.previous)
	if d.waiting > 0 {
		// Either the pace holds the consumers back, and then it bounds the plans
		// too, or too few were planned, and each wrong guess costs two appends.
		return d.waiting + catchUp*(headStart+lately)
	}
	// Half as many again as were taken lately lets a consumer speed up.
	return headStart + lately*3/2
}

// within returns how many jobs consumers will have asked for a short time from now.
func (d *demand) within(now int64, soon, window time.Duration) int {
	if !d.steady || !d.present(now, comeBack) {
		return d.waiting
	}
	// Twice the recent rate lets a consumer speed up.
	return d.waiting + int(2*int64(max(d.current, d.previous))*int64(soon)/int64(window))
}
