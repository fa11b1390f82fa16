//go:build linux

package chaos

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/sluice/sluice/internal/wire"
)

// A site is one Sluice: the cluster, or the node on its embedded NATS server.
type site struct {
	nodes []*process
	conn  *nats.Conn
}

// doors returns the number of ways in: each node's HTTP API, and last the NATS API.
func (s *site) doors() int { return len(s.nodes) + 1 }

// timeout is short enough that clients give up on requests which still take effect.
const timeout = 2 * time.Second

var web = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}

// A refusal is an HTTP answer with a problem.
type refusal struct{ wire.Problem }

func (r refusal) Error() string { return fmt.Sprint(r.Status, " ", r.Code, ": ", r.Detail) }

// request makes one try, and decodes the answer into out unless that is nil.
func request(ctx context.Context, within time.Duration, method, url string, body []byte, out any) error {
	ctx, cancel := context.WithTimeout(ctx, within)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, "http://"+url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	response, err := web.Do(req)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	switch {
	case err != nil:
		return err
	case response.Header.Get("Content-Type") == "application/problem+json":
		var r refusal
		if err := json.Unmarshal(data, &r.Problem); err != nil {
			return err
		}
		return r
	case out == nil:
		return nil
	}
	return json.Unmarshal(data, out)
}

// call makes one try at a queue's verb through a door. Over NATS a refusal leaves out without results.
func (s *site) call(ctx context.Context, door int, queueName, verb string, in, out any) error {
	body, err := json.Marshal(in)
	if err != nil {
		return err
	}
	door %= s.doors()
	if door < len(s.nodes) {
		return request(ctx, timeout, http.MethodPost, s.nodes[door].addr+"/v1/queues/"+queueName+"/"+verb, body, out)
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	reply, err := s.conn.RequestWithContext(ctx, wire.Subject(wire.DefaultNamespace, verb, queueName), body)
	if err != nil {
		return err
	}
	return json.Unmarshal(reply.Data, out)
}
