package streamlog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/queue/internal/record"
)

// ErrNotFound is the stream leader's word that it has no such frame.
var ErrNotFound = errors.New("no such frame")

var errSilent = errors.New("NATS does not answer")

// How long a replay waits for the next frame from its first consumer, and at most from any.
const (
	firstPatience = 500 * time.Millisecond
	lastPatience  = 8 * time.Second
)

// Read returns one frame.
func (l *Log) Read(ctx context.Context, seq uint64) (record.Frame, error) {
	return insist(ctx, l, func(ctx context.Context) (record.Frame, error) { return l.readFromAny(ctx, seq) })
}

func (l *Log) readFromAny(ctx context.Context, seq uint64) (record.Frame, error) {
	if msg, err := l.stream.GetMsg(ctx, seq); err == nil {
		return record.Frame{Seq: seq, Data: msg.Data}, nil
	}
	// Any replica may have answered, and one that lags knows nothing of new frames.
	return l.readFromLeader(ctx, seq)
}

// readFromLeader uses the API by hand: nats.go sends every get for a stream
// that allows direct gets to the replicas.
func (l *Log) readFromLeader(ctx context.Context, seq uint64) (record.Frame, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	reply, err := l.nc.RequestWithContext(ctx, jetstream.DefaultAPIPrefix+"STREAM.MSG.GET."+l.name, fmt.Appendf(nil, `{"seq":%d}`, seq))
	if err != nil {
		return record.Frame{}, err
	}
	var answer struct {
		Error   *jetstream.APIError `json:"error"`
		Message struct {
			Data []byte `json:"data"`
		} `json:"message"`
	}
	switch err := json.Unmarshal(reply.Data, &answer); {
	case err != nil:
		return record.Frame{}, err
	case answer.Error == nil:
		return record.Frame{Seq: seq, Data: answer.Message.Data}, nil
	case answer.Error.ErrorCode == jetstream.JSErrCodeMessageNotFound:
		return record.Frame{}, ErrNotFound
	default:
		return record.Frame{}, answer.Error
	}
}

// Replay opens the stream, creating it if need be, and gives each frame to
// visit in order. It returns the sequence of the newest frame ever stored.
func (l *Log) Replay(ctx context.Context, visit func(record.Frame) error) (last uint64, err error) {
	if err := l.open(ctx); err != nil {
		return 0, err
	}
	state := l.stream.CachedInfo().State
	if state.LastSeq == 0 {
		return 0, nil
	}
	// Without the newest frame, the loop below would wait for it in vain.
	if _, err := l.Read(ctx, state.LastSeq); errors.Is(err, ErrNotFound) {
		return 0, record.Missing(state.LastSeq)
	}
	// In a cluster a new consumer may be announced before the routes to and from it
	// are known. Its first pull is then lost, and nats.go does not repeat that for
	// ten seconds. So a silent consumer is replaced, each time with more patience.
	next := state.FirstSeq
	for patience := firstPatience; ; {
		from := next
		if next, err = l.replayFrom(ctx, from, state.LastSeq, patience, visit); err == nil {
			return next - 1, nil
		}
		if !errors.Is(err, errSilent) || next == from && patience == lastPatience {
			return 0, err
		}
		patience = min(2*patience, lastPatience)
	}
}

// replayFrom visits the frames from next to last through one consumer, and
// returns the first that it did not reach.
func (l *Log) replayFrom(ctx context.Context, next, last uint64, patience time.Duration, visit func(record.Frame) error) (uint64, error) {
	failed := func(err error) (uint64, error) {
		if ctx.Err() == nil && (errors.Is(err, nats.ErrTimeout) || errors.Is(err, context.DeadlineExceeded)) {
			err = errSilent
		}
		return next, fmt.Errorf("reading the stream %s at frame %d: %w", l.name, next, err)
	}
	// The start is named, as the consumer may land on a replica that has yet to apply a purge.
	// It may also land on a server that has just died, and then nobody answers.
	consumer, err := insist(ctx, l, func(ctx context.Context) (jetstream.Consumer, error) {
		return l.stream.OrderedConsumer(ctx, jetstream.OrderedConsumerConfig{
			DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: next,
			InactiveThreshold: 10 * time.Second, MaxResetAttempts: 1,
		})
	})
	if err != nil {
		return failed(err)
	}
	messages, err := consumer.Messages(jetstream.PullMaxBytes(max(8*units.MiB, 4*int(l.nc.MaxPayload()))))
	if err != nil {
		return failed(err)
	}
	defer messages.Stop()
	defer context.AfterFunc(ctx, messages.Stop)()
	for next <= last {
		msg, err := messages.Next(jetstream.NextMaxWait(patience))
		if err != nil {
			return failed(err)
		}
		meta, err := msg.Metadata()
		if err != nil {
			return failed(err)
		}
		if err := visit(record.Frame{Seq: meta.Sequence.Stream, Data: msg.Data()}); err != nil {
			return next, err
		}
		next = meta.Sequence.Stream + 1
	}
	return next, nil
}
