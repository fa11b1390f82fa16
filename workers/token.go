package workers

import (
	"errors"
	"net/http"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/queue"
)

// WithToken returns a copy of an HTTP client that sends a token with every
// request; an empty one sends none. The copies share their connections.
//
// Over NATS a token belongs to the connection: pass [nats.Token] to [nats.Connect].
func (c *Client) WithToken(token string) (*Client, error) {
	t, ok := c.transport.(*httpTransport)
	if !ok {
		return nil, errors.New("over NATS a token belongs to the connection: pass nats.Token to nats.Connect")
	}
	clone := *t
	clone.token = strings.TrimSpace(token) // one read from a file ends in a line break
	if strings.ContainsFunc(clone.token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errors.New("the token has a space or a character outside printable ASCII")
	}
	return clone.newClient(), nil
}

func (t *httpTransport) authorize(header http.Header) {
	if t.token != "" {
		header.Set("Authorization", "Bearer "+t.token)
	}
}

// denied explains a request that had no answer because the server dropped it,
// which NATS tells the connection and not the caller. Otherwise it returns nil.
func (t *natsTransport) denied(subject string) error {
	if err := t.conn.LastError(); errors.Is(err, nats.ErrPermissionViolation) && strings.Contains(err.Error(), `Publish to "`+subject+`"`) {
		return queue.ErrForbidden.Withf("the NATS connection may not publish to %s", subject)
	}
	return nil
}
