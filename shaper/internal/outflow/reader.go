package outflow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
)

const (
	fetchBatch = 128
	// fetchBytes is about the most that is asked for at once, going by the messages before.
	fetchBytes = units.MiB
	fetchWait  = 2 * time.Second
	// dueMargin is how late the server may be to find that a message is due again.
	dueMargin = 250 * time.Millisecond
	// The position is stored this long after it has moved, and after saveAgain if that failed.
	saveAfter, saveAgain = 250 * time.Millisecond, 5 * time.Second
	// maxAside bounds the messages set aside that a position lists.
	maxAside = 1000
)

// errMissed means that the consumer has delivered a message that did not arrive here.
var errMissed = errors.New("a message was lost on its way")

// A reader is a source that has found its stream and its consumer.
//
// A key that has no room in the queue is held: its messages stay unacknowledged,
// and are offered again in order while those of other keys go by. So a reader
// must first find the messages that an earlier one left unacknowledged. It waits
// until they are due again, and holds them until the last has come.
type reader struct {
	*sourcing
	js       jetstream.JetStream
	stream   jetstream.Stream
	consumer jetstream.Consumer

	resumed   position // as it was when this reader began
	reached   position // its Seq and Time alone are kept up
	cursor    uint64   // the newest message that the consumer has delivered
	delivered uint64   // the consumer's count of its deliveries
	largest   int      // of the last messages

	// While findingAll, no key's messages are offered. Until heldDueAt, nor are those of the keys in resumed.Held.
	findingAll bool
	heldDueAt  time.Time // zero once they are found

	holds   holds
	holdFor time.Duration        // the longest delay that held messages were handed back with
	aside   map[uint64]time.Time // when each was last seen

	saved   position // the last that was stored
	moved   int      // changes since then
	saveAt  time.Time
	waiting string // why nothing is read, if that is so
	shownAt time.Time
}

func (s *sourcing) newReader(js jetstream.JetStream, stream jetstream.Stream, consumer jetstream.Consumer, from position) *reader {
	info, state := consumer.CachedInfo(), &stream.CachedInfo().State
	r := &reader{
		sourcing: s, js: js, stream: stream, consumer: consumer, resumed: from, reached: from,
		cursor: info.Delivered.Stream, delivered: info.Delivered.Consumer, largest: int(state.Bytes / max(1, state.Msgs)),
		findingAll: info.NumAckPending > 0, holds: holds{byKey: make(map[string]*hold)}, moved: 1,
		aside: make(map[uint64]time.Time),
	}
	if r.findingAll && from.HoldFor > 0 {
		r.holdFor, r.heldDueAt = from.HoldFor, time.Now().Add(from.HoldFor+dueMargin)
	}
	for _, seq := range from.Aside {
		r.aside[seq] = time.Now()
	}
	return r
}

// read returns why it cannot go on.
func (r *reader) read(ctx context.Context) (err error) {
	defer func() {
		r.last = new(r.position())
		r.saveAt = time.Time{}
		r.save(context.WithoutCancel(ctx))
	}()
	r.save(ctx)
	if r.findingAll {
		wake.Sleep(ctx, r.consumer.CachedInfo().Config.AckWait+dueMargin)
	}
	for err == nil {
		finding := r.findingAll || !r.heldDueAt.IsZero() && time.Now().After(r.heldDueAt)
		if r.holds.full() && !finding {
			r.setWaiting(fmt.Sprintf("the source holds %d messages of %d keys back, and its limits are %d and %d",
				r.holds.messages, len(r.holds.byKey), maxHeld, maxHeldKeys))
			wake.Sleep(ctx, min(latestRoom, time.Until(r.nextDue())))
		} else {
			err = r.fetch(ctx, finding)
		}
		err = cmp.Or(err, ctx.Err())
		if err == nil {
			err = r.tend(ctx)
		}
	}
	return err
}

// fetch asks for one batch, and deals with its messages as they come. While
// finding, it waits for none: messages that are due again come before new ones,
// so they have all come once a new one does, or the batch is not filled.
func (r *reader) fetch(ctx context.Context, finding bool) (err error) {
	limits := &r.consumer.CachedInfo().Config
	count := min(max(1, fetchBytes/max(1, r.largest)), fetchBatch, cmp.Or(limits.MaxRequestBatch, fetchBatch))
	waiting, cancel := context.WithTimeout(ctx, min(fetchWait, cmp.Or(limits.MaxRequestExpires, fetchWait)))
	defer cancel()
	var batch jetstream.MessageBatch
	if finding {
		batch, err = r.consumer.FetchNoWait(count)
	} else {
		batch, err = r.consumer.Fetch(count, jetstream.FetchContext(waiting))
	}
	if err != nil {
		return err
	}
	r.setWaiting(r.pendingLimit())
	r.largest /= 2
	arriving := batch.Messages()
	for fetched := 0; err == nil; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Until(r.nextDue())):
		case first, ok := <-arriving:
			if !ok {
				return r.fetched(ctx, batch.Error(), fetched, finding && fetched < count)
			}
			msgs := []jetstream.Msg{first}
			for range len(arriving) {
				msgs = append(msgs, <-arriving)
			}
			fetched += len(msgs)
			err = r.receive(ctx, msgs, &finding)
		}
		if err == nil {
			err = r.tend(ctx)
		}
	}
	return err
}

// fetched follows the end of a batch.
func (r *reader) fetched(ctx context.Context, err error, count int, foundAll bool) error {
	if err != nil && !errors.Is(err, context.DeadlineExceeded) {
		return err
	}
	if count > 0 && !foundAll {
		return nil
	}
	info, err := r.consumer.Info(ctx) // one that was deleted is as silent as an empty stream
	switch {
	case err != nil:
		return err
	case foundAll && info.Delivered.Consumer > r.delivered:
		return errMissed
	case foundAll:
		r.found()
	}
	return nil
}

// found notes that the messages which were due again have all come.
func (r *reader) found() {
	if !r.findingAll {
		r.heldDueAt = time.Time{}
	}
	r.findingAll = false
	r.moved++
}

// pendingLimit says so if the consumer delivers nothing new because too much is unacknowledged.
func (r *reader) pendingLimit() string {
	limit := r.consumer.CachedInfo().Config.MaxAckPending
	if limit <= 0 || r.holds.messages+len(r.aside) < limit {
		return ""
	}
	return fmt.Sprintf("the consumer's max_ack_pending of %d is taken by messages that are held back or set aside", limit)
}

// mayOffer reports whether every earlier message of a held key is known.
func (r *reader) mayOffer(digest string) bool {
	_, wasHeld := r.resumed.Held[digest]
	return !r.findingAll && (!wasHeld || r.heldDueAt.IsZero())
}

// nextDue returns when tend has something to do.
func (r *reader) nextDue() time.Time {
	next := time.Now().Add(latestRoom)
	if r.moved > 0 && r.saveAt.Before(next) {
		next = r.saveAt
	}
	for _, k := range r.holds.byKey {
		if k.offerAt.Before(next) && r.mayOffer(k.digest) {
			next = k.offerAt
		}
	}
	return next
}

// tend does what is due between the messages.
func (r *reader) tend(ctx context.Context) error {
	err := r.offerHeld(ctx)
	r.save(ctx)
	r.show(false)
	return err
}

// position returns how far the reader has come.
func (r *reader) position() position {
	if r.findingAll {
		return r.resumed
	}
	p := r.reached
	p.Held = make(map[string]uint64, len(r.holds.byKey))
	holdFrom := func(digest string, from uint64) { p.Held[digest] = min(from, cmp.Or(p.Held[digest], from)) }
	// What was held before is still held, as far as the consumer has yet to deliver it.
	for digest, from := range r.resumed.Held {
		if r.heldDueAt.IsZero() {
			from = max(from, r.cursor+1)
		}
		if from <= min(p.Seq, r.resumed.Seq) {
			holdFrom(digest, from)
		}
	}
	for _, k := range r.holds.byKey {
		holdFrom(k.digest, k.messages[0].seq)
	}
	if len(p.Held) == 0 {
		r.holdFor = 0
	}
	r.holdFor = max(r.holdFor, r.holds.redeliverAfter())
	maps.DeleteFunc(r.aside, func(_ uint64, seen time.Time) bool { return time.Since(seen) > 2*asideFor }) // it has been deleted
	p.HoldFor, p.Aside = r.holdFor, slices.Sorted(maps.Keys(r.aside))
	return p
}

// save stores the position if that is due. What it lags behind by is covered by the
// jobs' idempotency keys, so it is due early if the queue would forget those.
func (r *reader) save(ctx context.Context) {
	early := !r.saveFailed && r.moved > r.queue.Config.Keep.IdempotencyCount/2
	if r.moved == 0 || !early && time.Now().Before(r.saveAt) {
		return
	}
	p := r.position()
	err := r.positions.save(ctx, &p)
	r.saveFailed = err != nil
	switch {
	case err == nil:
		r.saved, r.moved, r.saveAt = p, 0, time.Now().Add(saveAfter)
		r.unsaved.end()
	case ctx.Err() == nil:
		r.saveAt = time.Now().Add(saveAgain)
		r.unsaved.begin(err.Error())
	}
}

func (r *reader) setWaiting(why string) {
	if why != r.waiting {
		r.waiting = why
		r.show(true)
	}
}

// show brings the queue's status and the metrics up to date, a few times a second at most unless now is set.
func (r *reader) show(now bool) {
	if !now && time.Since(r.shownAt) < saveAfter {
		return
	}
	r.shownAt = time.Now()
	status, messages := r.holds.status()
	status.Waiting = r.waiting
	r.publishStatus(status, messages)
}
