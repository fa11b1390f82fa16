package streamlog

import (
	"strconv"
	"sync/atomic"

	"github.com/nats-io/nats.go"
)

// claims lets a new owner ask the one before it to stop. An owner that appends
// without pause has always moved on by the time its successor has read the log,
// so the successor would never get its first frame in.
//
// Safety rests on the fence alone: a claim that is lost costs only another try.
type claims struct {
	nc      *nats.Conn
	subject string
	sub     *nats.Subscription
	newest  atomic.Uint64 // the latest epoch that was claimed since listen
}

// listen forgets earlier claims, since a stream that was made anew counts from 1 again.
func (c *claims) listen(subject string) (err error) {
	c.newest.Store(0)
	if c.sub != nil && c.subject == subject {
		return nil
	}
	c.stop()
	c.subject = subject
	c.sub, err = c.nc.Subscribe(c.subject, func(msg *nats.Msg) {
		if epoch, err := strconv.ParseUint(string(msg.Data), 10, 64); err == nil && epoch > c.newest.Load() {
			c.newest.Store(epoch)
		}
	})
	return err
}

func (c *claims) announce(epoch uint64) error {
	return c.nc.Publish(c.subject, strconv.AppendUint(nil, epoch, 10))
}

func (c *claims) stop() {
	if c.sub != nil {
		unsubscribe(c.sub)
	}
}
