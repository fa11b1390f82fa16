package streams

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/nats-io/nats.go/jetstream"
)

// Only a stream's leader should answer a request about it. But a replica that
// knows of no leader answers too: with a refusal, or with a state that may be old.
// After a failed write it does so until its server is restarted, and it may be the quicker.

const (
	codeUnavailable jetstream.ErrorCode = 10008
	// leaderWithin is how long the leader's answer is waited for after such a replica's.
	leaderWithin = 400 * time.Millisecond
)

// ErrNoLeader means that no answer came from a stream's leader.
var ErrNoLeader = errors.New("the stream has no leader")

// An answer has the fields of JetStream's answers that this file reads.
type answer struct {
	Error   *jetstream.APIError `json:"error"`
	Message Message             `json:"message"`
	jetstream.StreamInfo
}

func (a *answer) fromLeader() bool {
	if a.Error != nil {
		return a.Error.ErrorCode != codeUnavailable
	}
	return a.Config.Replicas <= 1 || a.Cluster == nil || a.Cluster.Leader != ""
}

// askLeader makes a request that is harmless to repeat, and returns the leader's answer.
func askLeader[Request any](ctx context.Context, js jetstream.JetStream, subject string, request Request) (*answer, error) {
	ctx, cancel := context.WithTimeout(ctx, js.Options().DefaultTimeout)
	defer cancel()
	data, err := json.Marshal(request)
	if err != nil {
		return nil, err
	}
	reply, err := js.Conn().RequestWithContext(ctx, APISubject(js, subject), data)
	if err != nil {
		return nil, err
	}
	a := new(answer)
	if err := json.Unmarshal(reply.Data, a); err != nil {
		return nil, err
	}
	if !a.fromLeader() {
		if a, err = askAll(ctx, js, subject, data); err != nil {
			return nil, err
		}
	}
	if a.Error != nil {
		return nil, a.Error
	}
	return a, nil
}

// askAll reads every answer to a request, until one is the leader's.
func askAll(ctx context.Context, js jetstream.JetStream, subject string, request []byte) (*answer, error) {
	nc := js.Conn()
	replies, err := nc.SubscribeSync(nc.NewInbox())
	if err != nil {
		return nil, err
	}
	defer func() { _ = replies.Unsubscribe() }() // fails only once the connection is closed
	if err := nc.PublishRequest(APISubject(js, subject), replies.Subject, request); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, leaderWithin)
	defer cancel()
	for {
		reply, err := replies.NextMsgWithContext(ctx)
		if err != nil {
			return nil, ErrNoLeader
		}
		a := new(answer)
		if err := json.Unmarshal(reply.Data, a); err != nil || a.fromLeader() {
			return a, err
		}
	}
}

// InfoFromLeader describes a stream. With deleted, the state lists the messages that have been deleted from its middle.
func InfoFromLeader(ctx context.Context, js jetstream.JetStream, stream string, deleted bool) (*jetstream.StreamInfo, error) {
	a, err := askLeader(ctx, js, "STREAM.INFO."+stream, struct {
		Deleted bool `json:"deleted_details,omitzero"`
	}{deleted})
	if err != nil {
		return nil, err
	}
	return &a.StreamInfo, nil
}

// PurgeBefore removes a stream's messages before seq, which must not be 0.
func PurgeBefore(ctx context.Context, js jetstream.JetStream, stream string, seq uint64) error {
	_, err := askLeader(ctx, js, "STREAM.PURGE."+stream, Query{Seq: seq})
	return err
}

// A Query selects one message of a stream. Set one field.
type Query struct {
	Seq     uint64 `json:"seq,omitzero"`
	LastFor string `json:"last_by_subj,omitzero"` // the newest on this subject
}

// A Message is a stored message.
type Message struct {
	Seq     uint64    `json:"seq"`
	Subject string    `json:"subject"`
	Time    time.Time `json:"time"`
	Header  []byte    `json:"hdrs"` // as on the wire
	Data    []byte    `json:"data"`
}

// GetFromLeader returns a message, or [jetstream.ErrMsgNotFound] if the stream's
// leader has none. nats.go sends every get for a stream that allows direct gets
// to the replicas, and one that lags knows nothing of new messages.
func GetFromLeader(ctx context.Context, js jetstream.JetStream, stream string, query Query) (Message, error) {
	a, err := askLeader(ctx, js, "STREAM.MSG.GET."+stream, query)
	if CodeOf(err) == jetstream.JSErrCodeMessageNotFound {
		return Message{}, jetstream.ErrMsgNotFound
	}
	if err != nil {
		return Message{}, err
	}
	return a.Message, nil
}
