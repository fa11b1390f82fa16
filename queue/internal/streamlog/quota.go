package streamlog

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/units"
)

// Handing out, settling and cleaning all append, so a log that reaches a quota
// cannot drain. New jobs are therefore refused while a reserve is still free.

// reserveOf returns the reserve of a quota: a quarter, and a third of a small one.
func reserveOf(limit int64) int64 {
	return min(max(limit/4, min(limit/3, 2*units.MiB)), 512*units.MiB)
}

// A gauge is one quota on bytes, in bytes of one replica.
type gauge struct {
	name  string // for people
	limit int64
	used  int64
}

func (g *gauge) free() int64    { return g.limit - g.used }
func (g *gauge) reserve() int64 { return reserveOf(g.limit) }

func (g *gauge) refusal() string {
	return fmt.Sprintf("%s is used up, but for the %s or less that draining needs", g.name, units.FormatSize(g.reserve()))
}

// A Verdict says whether a log has room for more. The zero value means that it has.
type Verdict struct {
	// Full names the quota that has no room.
	Full string
	// Unsure says that there may be room after all, which will be known shortly.
	Unsure bool
}

// A Use is what bytes are wanted for.
type Use uint8

// The uses.
const (
	ForJob    Use = iota // leaves the whole reserve free
	ForResult            // may take half of it
)

// Admit says whether the log, which has the given size, may grow by bytes. If so
// they count as used at once: call [Log.Refund] if they are not written. It is quick.
func (l *Log) Admit(use Use, size, bytes int64) Verdict {
	if l.store.opts.Private {
		return Verdict{}
	}
	if verdict := l.admitToStream(use, size, bytes); verdict.Full != "" {
		return verdict
	}
	return l.store.shared.admit(l, use, size, bytes)
}

// Refund takes back what [Log.Admit] has counted.
func (l *Log) Refund(bytes int64) {
	if !l.store.opts.Private {
		l.store.shared.refund(bytes)
	}
}

// Room tells the cleaner how close a log is to its quotas.
type Room struct {
	// Garbage is how many dead bytes the log may keep.
	Garbage int64
	// Free is how many bytes the log can take before NATS refuses it.
	Free int64
	// Step is how many bytes one step of cleaning may copy before it purges.
	Step int64
	// Shared says that the logs of the store must take turns to copy that much.
	Shared bool
	// Short says that new jobs are refused, or nearly so.
	Short bool
	// Frames is how many frames the log has, and MaxFrames its stream's max_msgs or 0.
	Frames, MaxFrames int64
}

// Plenty is the room of a log that has no quota.
var Plenty = Room{Garbage: streams.Unlimited, Free: streams.Unlimited, Step: streams.Unlimited}

// leastGarbage keeps a log that is nearly empty from being cleaned over and over.
const leastGarbage = 8 * units.KiB

// Room returns the room of the log, which has the given size. It is quick.
func (l *Log) Room(size int64) Room {
	room := Plenty
	if !l.store.opts.Private {
		l.limits.narrow(&room, size)
		l.store.shared.narrow(&room, l, size)
	}
	return room
}

// narrow fits the room to a gauge. share is the log's part of the garbage that the gauge can bear.
func (r *Room) narrow(g *gauge, share float64, nodes int) {
	bearable := max(g.free(), g.reserve()/2) / 4
	r.Garbage = min(r.Garbage, max(leastGarbage, int64(float64(bearable)*share)))
	r.Free = min(r.Free, g.free())
	r.Step = min(r.Step, g.free()/int64(4*nodes))
	r.Short = r.Short || g.free() < g.reserve()+g.reserve()/16
}

// ErrFull means that NATS has refused a frame because a quota is used up.
var ErrFull = errors.New("NATS has no room")

// explainRefusal turns a refusal for a quota into an [ErrFull] that says what to do.
func (l *Log) explainRefusal(err error) error {
	var quota, cure string
	switch code := streams.CodeOf(err); {
	case code == streams.CodeAccountFull:
		quota, cure = "the account's max_file", "raise it, or remove messages from the account's other streams"
	case code == streams.CodeServerFull:
		quota, cure = "the server's max_file_store", "raise it and restart the server, or delete another of its streams"
	case code == streams.CodeStoreFailed && strings.Contains(err.Error(), "maximum bytes"):
		quota, cure = "the max_bytes of the stream "+l.name, fmt.Sprintf("raise it, as with nats stream edit '%s' --max-bytes", l.name)
	case code == streams.CodeStoreFailed && strings.Contains(err.Error(), "maximum messages"):
		quota, cure = "the max_msgs of the stream "+l.name, fmt.Sprintf("raise it, as with nats stream edit '%s' --max-msgs", l.name)
	case code == 0 && !settles(err) && l.store.shared.serversFull(l):
		// The servers of a cluster that have no room stop answering for their streams.
		return fmt.Errorf("%w; a NATS server has no storage left, so raise its max_file_store and restart it, or delete another of its streams", err)
	default:
		return err
	}
	l.inspectSoon(time.Second)
	l.store.shared.grew(l, 0)
	return &fullError{code: streams.CodeOf(err), text: fmt.Sprintf("%v, since %s is used up; %s, and the queue goes on with all its jobs", ErrFull, quota, cure)}
}

type fullError struct {
	code jetstream.ErrorCode
	text string
}

func (e *fullError) Error() string { return e.text }
func (e *fullError) Unwrap() error { return ErrFull }
