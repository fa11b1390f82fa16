// Package peer carries messages and calls of any size between the nodes of a
// cluster, over plain NATS subjects.
//
// A message is cut into pieces that fit the server's payload limit. Each piece
// begins with 6 bytes: the protocol's version, 1 if it is the last piece, and
// its place in the message as 4 bytes. Its reply subject ends with the sender's
// id, the message's kind and its number, so NATS tells the sender which message
// found nobody listening.
//
// Within a version, a node ignores kinds that it does not know.
package peer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/units"
)

const (
	// Version changes only when nodes can no longer understand each other.
	Version    = 1
	headerSize = 6
	// maxAssembling bounds the bytes of the messages that have partly arrived.
	maxAssembling = 256 * units.MiB
	// assembleWithin is how long the next piece of a message is waited for.
	assembleWithin = 10 * time.Second
)

// A kind says what a message is. The values are sent, so they never change.
type kind uint8

const (
	kindBroadcast kind = 1
	kindCall      kind = 2
	kindAnswer    kind = 3
	kindCancel    kind = 4 // the caller does not want the answer, or has not used it
	kindTaken     kind = 5 // the caller has used the answer
	kindWaiting   kind = 6 // the calls that the sender is waiting for
	kindLost      kind = 7 // those of them that will get no answer
)

// A label identifies a message.
type label struct {
	from   string
	kind   kind
	number uint64
}

// A post sends and receives whole messages.
type post struct {
	conn   *nats.Conn
	prefix string // ends with a dot
	id     string
	sub    *nats.Subscription

	// These are called one at a time, and must not wait.
	deliver func(label, []byte)
	bounce  func(kind, uint64)        // a message of this node's found nobody
	foreign func(from string, v byte) // a message of another version

	// Only the subscription's goroutine uses these.
	partial    map[label]*partial
	assembling int
}

type partial struct {
	data   []byte
	pieces uint32
	at     time.Time
}

func (p *post) listen(subject string) (err error) {
	p.partial = make(map[label]*partial)
	if p.sub, err = p.conn.Subscribe(subject, p.receive); err != nil {
		return err
	}
	return p.sub.SetPendingLimits(-1, maxAssembling)
}

func (p *post) close() { _ = p.sub.Unsubscribe() } // fails only once the connection is closed

// send publishes a message. After an error it has not arrived whole, and will not.
func (p *post) send(subject string, k kind, number uint64, data []byte) error {
	room := int(p.conn.MaxPayload()) - headerSize
	if room <= 0 {
		return nats.ErrDisconnected // the limit is known from the first connection on
	}
	reply := p.prefix + p.id + "." + strconv.Itoa(int(k)) + "." + strconv.FormatUint(number, 10)
	piece := make([]byte, 0, headerSize+min(room, len(data)))
	for index := uint32(0); ; index++ {
		size, last := min(room, len(data)), byte(0)
		if size == len(data) {
			last = 1
		}
		piece = append(binary.BigEndian.AppendUint32(append(piece[:0], Version, last), index), data[:size]...)
		if err := p.conn.PublishRequest(subject, reply, piece); err != nil || last == 1 {
			return err
		}
		data = data[size:]
	}
}

func (p *post) labelOf(subject string) (l label, err error) {
	from, rest, _ := strings.Cut(strings.TrimPrefix(subject, p.prefix), ".")
	kindText, numberText, _ := strings.Cut(rest, ".")
	k, kindErr := strconv.ParseUint(kindText, 10, 8)
	number, numberErr := strconv.ParseUint(numberText, 10, 64)
	if err := errors.Join(kindErr, numberErr); err != nil {
		return l, fmt.Errorf("%q is not a node's reply subject: %w", subject, err)
	}
	return label{from, kind(k), number}, nil
}

func (p *post) receive(msg *nats.Msg) {
	if len(msg.Data) == 0 {
		if l, err := p.labelOf(msg.Subject); err == nil && msg.Header.Get("Status") == "503" && p.bounce != nil {
			p.bounce(l.kind, l.number)
		}
		return
	}
	l, err := p.labelOf(msg.Reply)
	switch {
	case err != nil:
	case msg.Data[0] != Version:
		if p.foreign != nil {
			p.foreign(l.from, msg.Data[0])
		}
	case len(msg.Data) >= headerSize:
		index, last := binary.BigEndian.Uint32(msg.Data[2:]), msg.Data[1] == 1
		if data, whole := p.assemble(l, index, last, msg.Data[headerSize:]); whole {
			p.deliver(l, data)
		}
	}
}

// assemble drops a message with a piece missing, or with no room. Whoever waits
// for it finds out by asking.
func (p *post) assemble(l label, index uint32, last bool, piece []byte) (data []byte, whole bool) {
	if index == 0 && last && len(p.partial) == 0 {
		return piece, true
	}
	now := time.Now()
	for old, m := range p.partial {
		if now.Sub(m.at) > assembleWithin || old == l && index != m.pieces {
			p.forget(old)
		}
	}
	m := p.partial[l]
	if m == nil && index == 0 {
		m = new(partial)
		p.partial[l] = m
	}
	if m == nil {
		return nil, false
	}
	m.data, m.pieces, m.at = append(m.data, piece...), index+1, now
	if p.assembling += len(piece); last || p.assembling > maxAssembling {
		p.forget(l)
	}
	return m.data, last
}

func (p *post) forget(l label) {
	p.assembling -= len(p.partial[l].data)
	delete(p.partial, l)
}

// A Channel is a subject on which every node hears every node, itself included.
type Channel struct {
	post    post
	subject string
}

// Tune joins the channel under prefix. hear and foreign are called one at a time,
// and must not wait; foreign is told of messages in another version of the protocol.
func Tune(conn *nats.Conn, prefix, id string, hear func(from string, data []byte), foreign func(from string, version byte)) (*Channel, error) {
	c := &Channel{subject: prefix + ".all", post: post{conn: conn, prefix: prefix + ".node.", id: id, foreign: foreign}}
	c.post.deliver = func(l label, data []byte) {
		if l.kind == kindBroadcast {
			hear(l.from, data)
		}
	}
	return c, c.post.listen(c.subject)
}

// Say broadcasts a message. Calls must not overlap.
func (c *Channel) Say(data []byte) error { return c.post.send(c.subject, kindBroadcast, 0, data) }

// Close stops listening.
func (c *Channel) Close() { c.post.close() }
