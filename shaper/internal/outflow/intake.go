package outflow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue"
)

const (
	// asideFor is the time after which a message that was set aside is tried again.
	asideFor = time.Hour
	// A source that waits for room tries again when the queue says, within these bounds.
	soonestRoom, latestRoom = 5 * time.Millisecond, time.Second
	// idleRoom is the pause that a held key's offers slow down to while none is accepted.
	idleRoom = 250 * time.Millisecond
	// parallelGets is how many held messages are read again at once.
	parallelGets = 16
)

// receive deals with messages as the consumer delivers them. It clears finding at the first new one.
func (r *reader) receive(ctx context.Context, msgs []jetstream.Msg, finding *bool) error {
	var arrived, fresh []*message
	for _, msg := range msgs {
		meta, err := msg.Metadata()
		if err != nil {
			return err
		}
		r.delivered++
		if meta.Sequence.Consumer != r.delivered {
			return errMissed
		}
		first := meta.NumDelivered == 1
		if first && *finding {
			*finding = false
			r.found()
		}
		m := &message{seq: meta.Sequence.Stream, time: meta.Timestamp.UnixNano(), reply: msg.Reply()}
		err = r.parse(m, &nats.Msg{Subject: msg.Subject(), Header: msg.Headers(), Data: msg.Data()})
		arrived, r.largest = append(arrived, m), max(r.largest, m.size)
		switch {
		case first && r.rereads() && r.resumed.covers(m):
			r.acknowledge(m, true)
		case err != nil:
			r.setAside(m, msg.Subject(), err)
		case r.holds.byKey[m.key] != nil || !r.mayOffer(keyDigest(m.key)):
			r.handBack(r.holds.add(m), m)
		default:
			fresh = append(fresh, m)
		}
	}
	if err := r.store(ctx, fresh); err != nil {
		return err
	}
	for _, m := range arrived {
		if m.seq > r.cursor || m.seq > r.reached.Seq {
			r.moved++
		}
		r.cursor = max(r.cursor, m.seq)
		r.reached.advance(m)
	}
	return nil
}

// rereads reports whether the consumer may have been made anew, to start before the position.
func (r *reader) rereads() bool {
	return r.consumer.CachedInfo().Config.DeliverPolicy != jetstream.DeliverNewPolicy
}

// handBack has the consumer keep a held message for longer than it would. A
// later reader must know how long to wait for it, so that has to be stored first.
func (r *reader) handBack(k *hold, m *message) {
	after := r.holds.redeliverAfter()
	if after == 0 {
		return
	}
	if _, known := r.saved.Held[k.digest]; !known || after > r.saved.HoldFor {
		r.moved++
		after = min(after, r.saved.HoldFor)
		if !known || after == 0 {
			return
		}
	}
	r.nak(m, after)
}

// store returns once each message is a job, is held or is set aside, or ctx has
// ended. It waits while the queue as a whole has no room.
func (r *reader) store(ctx context.Context, msgs []*message) error {
	for len(msgs) > 0 {
		subs := make([]queue.Submission, len(msgs))
		for i, m := range msgs {
			subs[i] = *m.sub
		}
		var left []*message
		pause, why := latestRoom, ""
		for i, a := range r.queue.Jobs.Submit(ctx, subs...) {
			m := msgs[i]
			refusal, _ := errors.AsType[*queue.Error](a.Err)
			switch {
			case a.Err == nil:
				r.acknowledge(m, a.Job.Duplicate)
			case ctx.Err() != nil:
				left = append(left, m)
			case refusal != nil && refusal.RetryAfter == 0 && !refusal.Is(queue.ErrUnavailable):
				r.setAside(m, m.sub.Meta[metaSubject], a.Err)
			case concernsKeyAlone(refusal):
				r.hold(m, refusal)
			default:
				if refusal != nil {
					pause = min(pause, max(refusal.RetryAfter, soonestRoom))
				}
				left, why = append(left, m), a.Err.Error()
			}
		}
		msgs = left
		if len(msgs) > 0 && ctx.Err() == nil {
			r.noRoom.begin(why)
			r.setWaiting(why)
			r.save(ctx)
		}
		if len(msgs) > 0 && !wake.Sleep(ctx, pause) {
			return ctx.Err()
		}
	}
	r.noRoom.end()
	return nil
}

// concernsKeyAlone reports whether a refusal for lack of room leaves room for
// other keys. A key's limits and the queue's have the same codes.
func concernsKeyAlone(refusal *queue.Error) bool {
	return refusal != nil && (refusal.Is(queue.ErrParkFull) || refusal.Is(queue.ErrStorageFull)) && strings.HasPrefix(refusal.Detail, "this key")
}

func (r *reader) hold(m *message, refusal *queue.Error) {
	known := r.holds.byKey[m.key]
	k := r.holds.add(m)
	if k.offerAt.IsZero() {
		k.refused(time.Now(), refusal)
	}
	if known == nil {
		r.moved++
		r.heldBack.begin(fmt.Sprintf("the key %.100q: %s", m.key, refusal.Detail))
	}
}

// offerHeld offers the first messages of the held keys that are due, twice as many as last went in.
func (r *reader) offerHeld(ctx context.Context) error {
	var due []*hold
	for _, k := range r.holds.byKey {
		if !k.offerAt.After(time.Now()) && r.mayOffer(k.digest) {
			due = append(due, k)
		}
	}
	slices.SortFunc(due, func(a, b *hold) int { return a.offerAt.Compare(b.offerAt) })
	var msgs []*message
	offered := make(map[*hold]int)
	for bytes := 0; len(due) > 0 && bytes < fetchBytes && len(msgs) < 4*fetchBatch; due = due[1:] {
		k, n := due[0], 0
		for ; n < min(k.offer, len(k.messages)) && bytes < fetchBytes; n++ {
			bytes += k.messages[n].size
		}
		offered[k], k.offerAt = n, time.Time{}
		msgs = append(msgs, k.messages[:n]...)
	}
	if len(msgs) == 0 {
		return nil
	}
	msgs, err := r.readAgain(ctx, msgs)
	if err == nil {
		err = r.store(ctx, msgs)
	}
	if err != nil {
		return err
	}
	for k, n := range offered {
		taken := r.holds.dropDone(k, n)
		k.offer = min(max(1, 2*taken), fetchBatch)
		if taken > 0 {
			r.moved, k.pause = r.moved+taken, 0
		}
	}
	if len(r.holds.byKey) == 0 {
		r.heldBack.end()
	}
	return nil
}

// readAgain reads the messages whose bodies were not kept. It leaves out those that the stream no longer has.
func (r *reader) readAgain(ctx context.Context, msgs []*message) ([]*message, error) {
	read := make([]*jetstream.RawStreamMsg, len(msgs))
	var gets errgroup.Group
	gets.SetLimit(parallelGets)
	for i, m := range msgs {
		if m.sub == nil {
			gets.Go(func() (err error) {
				read[i], err = r.get(ctx, m.seq)
				return err
			})
		}
	}
	if err := gets.Wait(); err != nil {
		return nil, err
	}
	for i, m := range msgs {
		if raw := read[i]; raw != nil && raw.Time.UnixNano() == m.time {
			if err := r.parse(m, &nats.Msg{Subject: raw.Subject, Header: raw.Header, Data: raw.Data}); err != nil {
				r.setAside(m, raw.Subject, err)
			}
		} else if m.sub == nil {
			m.done = true
			r.log.Warn("a message has left its stream while it was held back", "seq", m.seq)
		}
	}
	return slices.DeleteFunc(msgs, func(m *message) bool { return m.done }), nil
}

// get returns nil if the stream's leader has no such message.
func (r *reader) get(ctx context.Context, seq uint64) (*jetstream.RawStreamMsg, error) {
	msg, err := streams.GetFromLeader(ctx, r.js, r.Stream, streams.Query{Seq: seq})
	if errors.Is(err, jetstream.ErrMsgNotFound) {
		return nil, nil
	}
	raw := &jetstream.RawStreamMsg{Subject: msg.Subject, Data: msg.Data, Time: msg.Time}
	if err == nil && len(msg.Header) > 0 {
		raw.Header, err = nats.DecodeHeadersMsg(msg.Header)
	}
	if err != nil {
		return nil, fmt.Errorf("reading message %d of stream %s: %w", seq, r.Stream, err)
	}
	return raw, nil
}

// parse gives m its submission, its key and its size.
func (r *reader) parse(m *message, msg *nats.Msg) error {
	sub, err := r.submission(msg, m.seq, m.time)
	m.key, m.size = cmp.Or(m.key, sub.Key), cmp.Or(m.size, msg.Size()) // a held message keeps what it is counted with
	if err == nil {
		m.sub = &sub
	}
	return err
}

func (r *reader) acknowledge(m *message, duplicate bool) {
	m.done = true
	_ = r.Conn.Publish(m.reply, []byte("+ACK")) // if it is lost, the message comes again and is a duplicate
	if _, was := r.aside[m.seq]; was {
		delete(r.aside, m.seq)
		r.moved++
	}
	if duplicate {
		r.queue.Metrics.sourced(r.queue.Name, "duplicate")
	} else {
		r.queue.Metrics.sourced(r.queue.Name, "accepted")
	}
}

// setAside neither acknowledges nor terminates, since either would take the
// message out of a stream with work-queue or interest retention.
func (r *reader) setAside(m *message, subject string, cause error) {
	m.done = true
	r.log.Warn("a message cannot be a job; it stays in its stream", "seq", m.seq, "subject", subject, "cause", cause)
	r.queue.Metrics.sourced(r.queue.Name, "set_aside")
	if _, known := r.aside[m.seq]; known || len(r.aside) < maxAside {
		r.aside[m.seq] = time.Now()
		r.moved++
	}
	r.nak(m, asideFor)
}

func (r *reader) nak(m *message, after time.Duration) {
	_ = r.Conn.Publish(m.reply, fmt.Appendf(nil, `-NAK {"delay": %d}`, after)) // if it is lost, the message comes again sooner
}
