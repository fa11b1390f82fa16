package streamlog

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue/internal/record"
)

// A log's mark is kept by [Options.Marks] or, without that, in a stream that the
// namespace's queues share. There it is written a moment after the frame, and an
// append never waits for it.
const (
	// A log writes its mark at most this often, and the logs of a store together at most every marksApart.
	markEvery  = 100 * time.Millisecond
	marksApart = 10 * time.Millisecond
	// markPatience is how long a mark is waited for when a log is opened or closed. The log does without it after that.
	markPatience = 500 * time.Millisecond
	// createApart is the pause after the stream of marks could not be created. In an
	// account that limits its streams, it is also how long the queues' own have the first claim.
	createApart = 10 * time.Second
)

// Marks keep the marks of a server's streams on the server's own machine.
type Marks interface {
	// LoadMark returns nil for a stream that has none. After an error the stream must not be opened.
	LoadMark(stream string) ([]byte, error)
	// StoreMark is called after each append, before anyone is told of it. It must be quick.
	StoreMark(stream string, frame uint64, mark []byte)
}

// logMark is a log's own newest mark.
type logMark struct {
	mu      sync.Mutex
	newest  record.Mark
	at      time.Time // by the server's clock, an instant at which the stream that it describes was there
	unsent  bool
	sending bool
}

// markStream is the namespace's stream of marks.
type markStream struct {
	turn chan struct{} // held by the one log that is writing, which may use what follows

	limitedSince, failedAt time.Time
	warned                 bool
}

func (s *Store) markSubject(queueName string) string {
	return s.location.Load().Subject(wire.Subject(s.opts.Namespace, "mark", queueName))
}

// LoadMark returns how far the log had got, as far as is known. Call it before [Log.Replay].
func (l *Log) LoadMark(ctx context.Context) (record.Mark, error) {
	if local := l.store.opts.Marks; local != nil {
		data, err := local.LoadMark(l.name)
		return record.DecodeMark(data), err
	}
	if l.store.opts.Private {
		return record.Mark{}, nil
	}
	if err := l.Reachable(); err != nil {
		return record.Mark{}, err
	}
	if _, err := l.store.Locate(ctx); err != nil {
		return record.Mark{}, err
	}
	stored, at := l.fetchMark(ctx)
	m := &l.mark
	m.mu.Lock()
	defer m.mu.Unlock()
	sameLog := stored.Head.Secret == m.newest.Head.Secret
	if sameLog && stored.Frame > m.newest.Frame || !sameLog && stored.Frame != 0 && at.After(m.at) {
		m.newest, m.at, m.unsent = stored, at, false
	}
	return m.newest, nil
}

func (l *Log) fetchMark(ctx context.Context) (record.Mark, time.Time) {
	turn, err := l.store.replays.marks.enter(ctx)
	if err != nil {
		return record.Mark{}, time.Time{}
	}
	defer turn.end()
	ctx, cancel := context.WithTimeout(ctx, markPatience)
	defer cancel()
	stream, err := l.js.Stream(ctx, wire.OwnStream(l.store.opts.Namespace, "marks"))
	if err != nil {
		return record.Mark{}, time.Time{}
	}
	msg, err := stream.GetLastMsgForSubject(ctx, l.store.markSubject(l.queue))
	if err != nil {
		return record.Mark{}, time.Time{}
	}
	return record.DecodeMark(msg.Data), msg.Time
}

// Replaced says, after a replay, whether the stream was created after its mark,
// and whether it is one that an operator could have restored from a backup.
func (l *Log) Replaced() (anew, restorable bool) {
	if l.store.opts.Marks != nil {
		return false, false
	}
	l.mark.mu.Lock()
	defer l.mark.mu.Unlock()
	return l.info.Created.After(l.mark.at), true
}

// StoreMark follows an append. It is quick.
func (l *Log) StoreMark(mark record.Mark) {
	if local := l.store.opts.Marks; local != nil {
		local.StoreMark(l.name, mark.Frame, mark.Encode())
		return
	}
	if l.store.opts.Private {
		return // a stream beside the log would share its fate
	}
	m := &l.mark
	m.mu.Lock()
	defer m.mu.Unlock()
	m.newest, m.at, m.unsent = mark, l.info.TimeStamp, true
	if !m.sending {
		m.sending = l.spawn(l.sendMarks)
	}
}

// sendMarks runs for as long as there is a mark that has not been sent.
func (l *Log) sendMarks(ctx context.Context) {
	m, turn := &l.mark, l.store.marks.turn
	for {
		select {
		case turn <- struct{}{}:
		case <-ctx.Done():
			return
		}
		err := l.sendMark(ctx)
		if errors.Is(err, jetstream.ErrNoStreamResponse) && l.store.createMarks(ctx) {
			err = l.sendMark(ctx)
		}
		wake.Sleep(ctx, marksApart)
		<-turn
		pause := markEvery
		if err != nil {
			pause = createApart
		}
		wake.Sleep(ctx, pause)

		m.mu.Lock()
		m.sending = m.unsent
		done := !m.sending
		m.mu.Unlock()
		if done {
			return
		}
	}
}

// sendMark stores the newest mark, unless that has been done.
func (l *Log) sendMark(ctx context.Context) error {
	m := &l.mark
	m.mu.Lock()
	mark, unsent := m.newest, m.unsent
	m.mu.Unlock()
	if !unsent {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, markPatience)
	defer cancel()
	_, err := l.js.Publish(ctx, l.store.markSubject(l.queue), mark.Encode(), jetstream.WithRetryAttempts(0))
	m.mu.Lock()
	defer m.mu.Unlock()
	m.unsent = err != nil || m.newest != mark
	return err
}

// FlushMark returns once the newest mark is stored, or cannot be. No append may be under way.
func (l *Log) FlushMark(ctx context.Context) error {
	return l.sendMark(ctx)
}

// createMarks reports whether the stream of marks is there now. The caller has the turn.
func (s *Store) createMarks(ctx context.Context) bool {
	m, name := &s.marks, wire.OwnStream(s.opts.Namespace, "marks")
	if time.Since(m.failedAt) < createApart {
		return false
	}
	account, err := s.js.AccountInfo(ctx)
	if err == nil && limitsStreams(account) {
		if m.limitedSince.IsZero() {
			m.limitedSince = time.Now()
		}
		if time.Since(m.limitedSince) < createApart {
			return false
		}
	}
	if _, err = s.js.Stream(ctx, name); errors.Is(err, jetstream.ErrStreamNotFound) {
		_, err = streams.Create(ctx, s.js, jetstream.StreamConfig{
			Name: name, Description: "How far the log of each Sluice queue had got.", Subjects: []string{s.markSubject("*")},
			Storage: jetstream.FileStorage, Replicas: s.opts.Replicas, MaxMsgsPerSubject: 1, AllowDirect: true,
		}, streams.Size{Want: 64*units.KiB + units.KiB*int64(s.shared.count()*s.opts.Nodes()), Shares: 8})
	}
	if err == nil {
		return true
	}
	m.failedAt = time.Now()
	if streams.CodeOf(err) != 0 && !m.warned {
		m.warned = true
		s.opts.Logger.Warn("the stream of marks cannot be created, so a queue's stream that loses its end may go unnoticed", "stream", name, "cause", err)
	}
	return false
}

func limitsStreams(account *jetstream.AccountInfo) bool {
	for _, tier := range account.Tiers {
		if tier.Limits.MaxStreams > 0 {
			return true
		}
	}
	return account.Limits.MaxStreams > 0
}
