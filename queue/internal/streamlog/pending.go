package streamlog

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/internal/units"
	"github.com/sluice/sluice/internal/wake"
	"github.com/sluice/sluice/queue/internal/record"
)

// The cleaner appends its copies and then purges, which a log at its quota
// cannot do. Such a log purges first. In between, the copies are kept in the
// stream's metadata, which no quota counts, and whoever opens the log next
// appends them if this owner could not.

const (
	pendingKey     = "sluice.pending_frame"
	pendingVersion = 1
	// MaxPending is the largest frame that [Log.PurgeAndAppend] takes. A stream's metadata holds 128 KiB.
	MaxPending = 90 * units.KiB
)

// A pendingFrame is the value of the metadata entry, in JSON.
type pendingFrame struct {
	Version int    `json:"version"`
	Floor   uint64 `json:"floor"` // the frames before it are to be purged
	Seq     uint64 `json:"seq"`
	Data    []byte `json:"data"`
}

// ErrNoGain means that [Log.PurgeAndAppend] would not make room for its own frame, and has done nothing.
var ErrNoGain = errors.New("purging would not make room enough")

// PurgeAndAppend removes the frames before floor and then appends f, which must
// hold all that is live in them. refusal is the [ErrFull] that calls for this.
// After any error but [ErrNoGain], the log must be read again.
func (l *Log) PurgeAndAppend(ctx context.Context, floor uint64, f record.Frame, refusal error) error {
	if err := l.checkGain(ctx, floor, f, refusal); err != nil {
		return err
	}
	pending := pendingFrame{Version: pendingVersion, Floor: floor, Seq: f.Seq, Data: f.Data}
	text, err := json.Marshal(pending)
	if err != nil {
		return err
	}
	if err := l.setPending(ctx, string(text), f.Seq); err != nil {
		return err
	}
	return l.complete(ctx, &pending)
}

// Gain returns how many bytes [Log.PurgeAndAppend] would free with a frame of the given size.
func (l *Log) Gain(floor uint64, size int) int64 {
	freed, frames := l.sizeBefore(floor)
	if frames < 2 && l.limits.atMaxFrames() {
		return 0 // it is frames that are lacking
	}
	return int64(freed - size - l.overhead() - 20) // the header's sequence has up to 20 digits
}

// overhead is the least that a stream stores beside a frame: its subject, the header that fences it, and 34 bytes more.
func (l *Log) overhead() int {
	return len(l.subject) + len("NATS/1.0\r\nNats-Expected-Last-Sequence: 0\r\n\r\n") + 34
}

func (l *Log) sizeBefore(floor uint64) (bytes, frames int) {
	for seq := floor - 1; seq > 0; seq-- {
		size, known := l.sizes.of(seq)
		if !known {
			break
		}
		bytes, frames = bytes+size+l.overhead(), frames+1
	}
	return bytes, frames
}

// checkGain makes sure, as far as that can be known, that NATS will take f after the purge.
func (l *Log) checkGain(ctx context.Context, floor uint64, f record.Frame, refusal error) error {
	freed, frames := l.sizeBefore(floor)
	gain := l.Gain(floor, len(f.Data))
	if gain <= 0 || len(f.Data) > MaxPending {
		return ErrNoGain
	}
	stream, err := l.js.Stream(ctx, l.name)
	if err != nil {
		return err
	}
	account, err := l.js.AccountInfo(ctx)
	if err != nil {
		return err
	}
	config, state := &stream.CachedInfo().Config, &stream.CachedInfo().State
	quota := streams.QuotaOf(account, config.Replicas)
	// A server takes messages until it is over its limit, so it is over by part of the last one.
	lastSize, _ := l.sizes.of(f.Seq - 1)
	full, _ := errors.AsType[*fullError](refusal)
	switch {
	case config.MaxBytes > 0 && int64(state.Bytes)-gain >= config.MaxBytes,
		config.MaxMsgs > 0 && int64(state.Msgs)-int64(frames) >= config.MaxMsgs,
		quota.Used-gain > quota.Limit,
		full != nil && full.code == streams.CodeServerFull && freed < lastSize+l.overhead():
		return ErrNoGain
	}
	return nil
}

// setPending stores the metadata entry, or removes it if text is empty. The stream must end before seq, unless that is 0.
func (l *Log) setPending(ctx context.Context, text string, seq uint64) error {
	stream, err := l.js.Stream(ctx, l.name)
	if err != nil {
		return err
	}
	info := stream.CachedInfo()
	if seq != 0 && info.State.LastSeq != seq-1 {
		return fmt.Errorf("%w: it ends at frame %d, not %d", ErrDiverged, info.State.LastSeq, seq-1)
	}
	_, err = l.js.UpdateStream(ctx, streams.WithMetadata(info.Config, pendingKey, text))
	return err
}

func (l *Log) complete(ctx context.Context, pending *pendingFrame) error {
	if err := l.Purge(ctx, pending.Floor); err != nil {
		return err
	}
	f := record.Frame{Seq: pending.Seq, Data: pending.Data}
	err := l.Append(ctx, f)
	// The servers of a cluster take a moment to hear that the others have purged.
	for until := time.Now().Add(clusterLag); errors.Is(err, ErrFull) && time.Now().Before(until) && wake.Sleep(ctx, askOften); {
		err = l.Append(ctx, f)
	}
	if err != nil {
		return err
	}
	return l.setPending(ctx, "", 0)
}

// finishPending completes a [Log.PurgeAndAppend] that was cut short, and then opens the stream again.
func (l *Log) finishPending(ctx context.Context) error {
	info := l.info
	text := info.Config.Metadata[pendingKey]
	if text == "" {
		return nil
	}
	var pending pendingFrame
	err := json.Unmarshal([]byte(text), &pending)
	switch {
	case err != nil || pending.Version != pendingVersion:
		cause := fmt.Errorf("it is in the stream's metadata %s, in another format than version %d", pendingKey, pendingVersion)
		return &record.UnreadableError{Seq: info.State.LastSeq + 1, Cause: cause}
	case pending.Seq == info.State.LastSeq+1:
		err = l.complete(ctx, &pending)
	default:
		err = l.setPending(ctx, "", 0)
	}
	if err != nil {
		return fmt.Errorf("appending frame %d from the metadata %s of the stream %s, which must be kept until then: %w", pending.Seq, pendingKey, l.name, err)
	}
	return l.open(ctx)
}
