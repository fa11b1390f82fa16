package natsapi

import (
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/queue"
)

// A Permit reports whether those who can reach a connection may send a verb to
// a queue, which is empty for a check.
//
// The server's permissions have judged the sender already. But an answer goes
// wherever the request says, so it can come back to Sluice as a request that
// nobody was allowed to send.
type Permit func(verb, queue string) bool

// Also answers requests on one more connection, until the API that it returns is closed.
func (a *API) Also(conn *nats.Conn, permit Permit) (*API, error) {
	return subscribe(&API{conn: conn, intake: conn, namespace: a.namespace, svc: a.svc, logger: a.logger, unheard: a.unheard, permit: permit})
}

// screen refuses a request that may not be acted on.
func (r *request) screen() error {
	// An answer is published with Sluice's permissions, and must not land in a queue's stream or a key-value bucket.
	if first, _, _ := strings.Cut(r.Reply, "."); first == r.api.namespace || strings.HasPrefix(first, "$") {
		r.Reply = ""
		return queue.ErrForbidden.Withf("the reply subject is one of Sluice's or the server's own: use an inbox")
	}
	_, name, _ := strings.Cut(r.Subject[len(r.api.namespace)+1:], ".")
	if !r.api.permit(r.verb, name) {
		return queue.ErrForbidden.Withf("this connection's token does not allow %.140q", r.Subject)
	}
	return nil
}
