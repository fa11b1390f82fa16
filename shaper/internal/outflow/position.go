package outflow

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/fnv"
	"slices"
	"strconv"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wire"
)

const (
	positionVersion = 1
	// positionTimeout is how long a source waits for its position to be stored.
	positionTimeout = 2 * time.Second
)

var errPositionFormat = errors.New("its format is not one that this release reads")

// A position says which messages of a stream a source has made jobs of. It
// outlives the source's consumer. It is stored in JSON, and may lag a little.
type position struct {
	Version int    `json:"version"`
	Stream  string `json:"stream"`
	// The messages up to Seq have been taken, but for those in Held and Aside. None
	// of them is newer than Time, which tells them from those of a later stream of the same name.
	Seq  uint64 `json:"seq"`
	Time int64  `json:"time"` // in Unix nanoseconds
	// Held has, by the digest of a key, the sequence from which its messages are not taken.
	Held map[string]uint64 `json:"held,omitempty"`
	// HoldFor is the longest delay with which those were handed back to the consumer.
	HoldFor time.Duration `json:"hold_for,omitzero"`
	// Aside has the messages that could not be jobs, in order.
	Aside []uint64 `json:"aside,omitempty"`
}

func keyDigest(key string) string {
	h := fnv.New64a()
	h.Write([]byte(key))
	return strconv.FormatUint(h.Sum64(), 16)
}

// covers reports whether a message has been taken.
func (p *position) covers(m *message) bool {
	if m.seq > p.Seq || m.time > p.Time {
		return false
	}
	from, held := p.Held[keyDigest(m.key)]
	_, aside := slices.BinarySearch(p.Aside, m.seq)
	return !aside && (!held || m.seq < from)
}

// advance moves the position on to a message that has been dealt with.
func (p *position) advance(m *message) {
	if m.time > p.Time {
		p.Seq, p.Time = m.seq, m.time // the sequence goes back if the stream was made anew
	} else {
		p.Seq = max(p.Seq, m.seq)
	}
}

// resume sets a new consumer to start no later than the first message that is not taken.
func (p *position) resume(config *jetstream.ConsumerConfig, stream *jetstream.StreamInfo) {
	state := &stream.State
	renumbered := state.LastSeq < p.Seq || state.Msgs > 0 && state.FirstTime.UnixNano() > p.Time
	if p.Seq == 0 || renumbered || stream.Config.Retention == jetstream.WorkQueuePolicy {
		config.DeliverPolicy = jetstream.DeliverAllPolicy
		return
	}
	config.DeliverPolicy, config.OptStartSeq = jetstream.DeliverByStartSequencePolicy, p.Seq
	for _, from := range p.Held {
		config.OptStartSeq = min(config.OptStartSeq, from)
	}
	if len(p.Aside) > 0 {
		config.OptStartSeq = min(config.OptStartSeq, p.Aside[0])
	}
}

// adopt takes in what a consumer has had acknowledged, which an older release
// may have done without storing a position. stream must have been read before it.
func (p *position) adopt(consumer *jetstream.ConsumerInfo, stream *jetstream.StreamInfo) {
	seq := consumer.AckFloor.Stream
	if consumer.NumAckPending == 0 {
		seq = max(seq, consumer.Delivered.Stream)
		if consumer.NumPending == 0 && consumer.Config.DeliverPolicy == jetstream.DeliverNewPolicy {
			seq = max(seq, stream.State.LastSeq)
		}
	}
	if seq > p.Seq {
		p.Seq, p.Time = seq, max(p.Time, stream.State.LastTime.UnixNano())
	}
	p.Aside = slices.DeleteFunc(slices.Clone(p.Aside), func(aside uint64) bool { return aside < stream.State.FirstSeq })
}

func decodePosition(data []byte) (*position, error) {
	p := new(position)
	if err := json.Unmarshal(data, p); err != nil || p.Version != positionVersion {
		return nil, errPositionFormat
	}
	return p, nil
}

// A positionStore keeps the newest position of one queue's source, in a stream that the namespace's sources share.
type positionStore struct {
	js      jetstream.JetStream
	config  jetstream.StreamConfig
	subject string
}

func (b *Broker) positionStore(ctx context.Context, queueName string) (*positionStore, error) {
	domain, scoped, err := b.Storage.Locate(ctx)
	if err != nil {
		return nil, err
	}
	js, err := streams.Connect(b.Own, b.Domain, jetstream.WithDefaultTimeout(positionTimeout))
	if err != nil {
		return nil, err
	}
	subject := func(name string) string {
		if scoped {
			name += "." + domain
		}
		return wire.Subject(b.Namespace, "source", name)
	}
	return &positionStore{js: js, subject: subject(queueName), config: jetstream.StreamConfig{
		Name: wire.OwnStream(b.Namespace, "sources"), Description: "How far each of Sluice's sources has read its stream.",
		Subjects: []string{subject("*")}, MaxMsgsPerSubject: 1, Replicas: b.Replicas,
	}}, nil
}

// load returns nil if no position is stored.
func (s *positionStore) load(ctx context.Context) (p *position, err error) {
	msg, err := streams.GetFromLeader(ctx, s.js, s.config.Name, streams.Query{LastFor: s.subject})
	if errors.Is(err, jetstream.ErrMsgNotFound) || streams.CodeOf(err) == jetstream.JSErrCodeStreamNotFound {
		return nil, nil
	}
	if err == nil {
		p, err = decodePosition(msg.Data)
	}
	if err != nil {
		return nil, fmt.Errorf("the position on %s in the stream %s: %w", s.subject, s.config.Name, err)
	}
	return p, nil
}

func (s *positionStore) save(ctx context.Context, p *position) error {
	data, err := json.Marshal(p)
	if err != nil {
		return err
	}
	_, err = s.js.Publish(ctx, s.subject, data, jetstream.WithRetryAttempts(0))
	if err == nil {
		return nil
	}
	// A subscriber to the subject hides that no stream takes it, so any failure may mean that.
	if _, missing := s.js.Stream(ctx, s.config.Name); errors.Is(missing, jetstream.ErrStreamNotFound) {
		_, err = streams.Create(ctx, s.js, s.config, streams.Size{Want: 4 * units.MiB, Shares: 16})
		if err == nil {
			_, err = s.js.Publish(ctx, s.subject, data)
		}
	}
	if err != nil {
		return fmt.Errorf("the stream %s: %w", s.config.Name, err)
	}
	return nil
}
