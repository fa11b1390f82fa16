package streamlog

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/streams"
	"github.com/sluice/sluice/queue/internal/record"
)

const (
	// messageOverhead is more than a message's subjects and headers add to a frame.
	messageOverhead = 512
	// consumerIdle is how long the server keeps a consumer whose reader has died.
	consumerIdle = 10 * time.Second
)

// A puller reads a stream through a consumer of its own. It makes the pulls by
// hand, since nats.go can limit a pull by bytes only together with a batch of a
// million, which a server with a max_request_batch refuses.
type puller struct {
	*Log
	consumer  *jetstream.ConsumerInfo
	inbox     string
	answers   *mailbox
	patience  time.Duration
	pulls     int
	delivered uint64
	largest   int // of the frames so far
}

type pullRequest struct {
	Batch    int  `json:"batch"`
	MaxBytes int  `json:"max_bytes,omitzero"`
	NoWait   bool `json:"no_wait"`
}

func (l *Log) newPuller(ctx context.Context, from uint64, patience time.Duration) (*puller, error) {
	// The start is named, as the consumer may land on a replica that has yet to apply a purge.
	// It may also land on a server that has just died, and then nobody answers.
	config := jetstream.ConsumerConfig{
		DeliverPolicy: jetstream.DeliverByStartSequencePolicy, OptStartSeq: from, AckPolicy: jetstream.AckNonePolicy,
		Replicas: 1, MemoryStorage: true,
		InactiveThreshold: min(consumerIdle, cmp.Or(l.info.Config.ConsumerLimits.InactiveThreshold, consumerIdle)),
	}
	consumer, err := insist(ctx, l, func(ctx context.Context) (jetstream.Consumer, error) { return l.stream.CreateConsumer(ctx, config) })
	if err != nil {
		return nil, err
	}
	p := &puller{Log: l, consumer: consumer.CachedInfo(), inbox: l.nc.NewInbox() + ".", patience: patience}
	p.answers, err = openMailbox(l.nc, p.inbox+"*")
	return p, err
}

// close deletes the consumer, so that it does not count against max_consumers.
func (p *puller) close(ctx context.Context) {
	p.answers.close()
	ctx, cancel := context.WithTimeout(ctx, silentAfter)
	defer cancel()
	_ = p.js.DeleteConsumer(ctx, p.name, p.consumer.Name) // or else the server does, after consumerIdle
}

// pull returns the next frames, and some may come with an error. At most count
// frames are left, and the whole stream has no more than total bytes.
func (p *puller) pull(ctx context.Context, count, total int) ([]record.Frame, error) {
	limits := &p.consumer.Config
	// Two pulls fit the budget, unless a frame is larger than that.
	size := min(max(p.store.reads.bound()/2-readOverhead, p.largest+messageOverhead), total+count*messageOverhead)
	if limits.MaxRequestMaxBytes > 0 {
		size = min(size, limits.MaxRequestMaxBytes)
	}
	frames, tooLarge, err := p.request(ctx, pullRequest{Batch: min(count, cmp.Or(limits.MaxRequestBatch, count)), MaxBytes: size}, size)
	if tooLarge && len(frames) == 0 {
		frames, _, err = p.request(ctx, pullRequest{Batch: 1}, p.FrameLimit())
	}
	if err == nil && len(frames) == 0 {
		err = errSilent
	}
	return frames, err
}

// request makes one pull. tooLarge says that the next frame did not fit into it.
func (p *puller) request(ctx context.Context, pull pullRequest, size int) (frames []record.Frame, tooLarge bool, err error) {
	release, err := p.reserve(ctx, size)
	if err != nil {
		return nil, false, err
	}
	defer release()
	pull.NoWait = true
	data, err := json.Marshal(pull)
	if err != nil {
		return nil, false, err
	}
	p.pulls++
	reply := fmt.Sprint(p.inbox, p.pulls)
	if err := p.nc.PublishRequest(streams.APISubject(p.js, "CONSUMER.MSG.NEXT."+p.name+"."+p.consumer.Name), reply, data); err != nil {
		return nil, false, err
	}
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	silence := time.AfterFunc(p.patience, func() { cancel(errSilent) })
	defer silence.Stop()
	for len(frames) < pull.Batch {
		msg, err := p.answers.next(ctx)
		if err != nil {
			return frames, false, err
		}
		silence.Reset(p.patience)
		if msg.Reply == "" { // a status, which ends a pull
			if msg.Subject != reply {
				continue
			}
			return frames, strings.Contains(msg.Header.Get("Description"), "Exceeds MaxBytes"), nil
		}
		meta, err := msg.Metadata()
		if err != nil {
			return frames, false, err
		}
		p.delivered++
		if meta.Sequence.Consumer != p.delivered { // one was lost on the way
			return frames, false, errSilent
		}
		p.largest = max(p.largest, len(msg.Data))
		frames = append(frames, record.Frame{Seq: meta.Sequence.Stream, Data: msg.Data})
	}
	return frames, false, nil
}
