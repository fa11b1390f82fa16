package streamlog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/wire"
)

// twinWait is how long a stream across a leaf link is given to answer.
const twinWait = 250 * time.Millisecond

// ErrTwin means that a stream of another JetStream takes the subject of a
// queue's log. A leaf link carries subjects between two JetStreams that know
// nothing of each other, so each stream would store the other's frames.
var ErrTwin = errors.New("a stream in another JetStream domain, across a leaf link, takes the same subject")

func twinError(subject string) error {
	return fmt.Errorf("%w %s, and jobs would be lost between the two; give one side another SLUICE_NAMESPACE, "+
		"or deny the namespace's subjects on the link", ErrTwin, subject)
}

// countStreams returns how many streams take each subject, here or across leaf
// links. It publishes a message that every stream refuses, and counts the refusals.
func (s *Store) countStreams(ctx context.Context, subjects ...string) ([]int, error) {
	inbox := s.nc.NewInbox() + "."
	answers, err := openMailbox(s.nc, inbox+"*")
	if err != nil {
		return nil, err
	}
	defer answers.close()
	for i, subject := range subjects {
		msg := &nats.Msg{Subject: subject, Reply: inbox + strconv.Itoa(i), Header: nats.Header{jetstream.ExpectedStreamHeader: {"no such stream"}}}
		if err := s.nc.PublishMsg(msg); err != nil {
			return nil, err
		}
	}
	counts := make([]int, len(subjects))
	for unheard := 0; unheard < len(subjects); {
		wait, cancel := context.WithTimeout(ctx, twinWait)
		msg, err := answers.next(wait)
		cancel()
		if errors.Is(err, nats.ErrNoResponders) {
			unheard++
			continue
		}
		if err != nil {
			break
		}
		var ack jetstream.PubAck
		i, err := strconv.Atoi(strings.TrimPrefix(msg.Subject, inbox))
		if err == nil && i >= 0 && i < len(counts) && json.Unmarshal(msg.Data, &ack) == nil && ack.Stream != "" {
			counts[i]++
		}
	}
	return counts, ctx.Err()
}

// CheckApart returns an [ErrTwin] if that is so for any of the named queues,
// which then append nothing until it is no longer so.
func (s *Store) CheckApart(ctx context.Context, names []string) error {
	if s.opts.Private {
		return nil
	}
	location, err := s.Locate(ctx)
	if err != nil {
		return err
	}
	subjects := make([]string, len(names))
	for i, name := range names {
		subjects[i] = location.Subject(wire.Subject(s.opts.Namespace, "log", name))
	}
	counts, err := s.countStreams(ctx, subjects...)
	if err != nil {
		return err
	}
	for i, count := range counts {
		if count > 1 {
			s.twins.Store(names[i], struct{}{})
		}
	}
	if i := slices.IndexFunc(counts, func(count int) bool { return count > 1 }); i >= 0 {
		return twinError(subjects[i])
	}
	// Listed afterwards, so that a stream which another node has just created is in the list.
	stored, err := s.Stored(ctx)
	if err != nil {
		return err
	}
	for i, count := range counts {
		if _, ours := slices.BinarySearch(stored, names[i]); count > 0 && !ours {
			return twinError(subjects[i])
		}
	}
	return nil
}

// lookForTwin notes whether a second stream takes the log's subject.
func (l *Log) lookForTwin(ctx context.Context, subject string) error {
	counts, err := l.store.countStreams(ctx, subject)
	switch {
	case err != nil:
		return err
	case counts[0] > 1:
		l.store.twins.Store(l.queue, struct{}{})
		return twinError(subject)
	}
	l.store.twins.Delete(l.queue)
	return nil
}

func (l *Log) hasTwin() bool {
	_, found := l.store.twins.Load(l.queue)
	return found
}
