//go:build linux

package chaos

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/sluice/sluice/internal/wire"
	"github.com/sluice/sluice/queue"
)

// natsWhole objects until every server is healthy, and every stream has three current replicas.
func (r *rig) natsWhole() error {
	for i := range r.nats {
		if err := r.natsHealthy(i); err != nil {
			return err
		}
	}
	for _, s := range clusterShapes {
		stream, err := r.stream(s.name)
		if err != nil {
			return err
		}
		info := stream.CachedInfo().Cluster
		if len(info.Replicas) != 2 || !info.Replicas[0].Current || !info.Replicas[1].Current {
			return fmt.Errorf("the stream of %s lacks a current replica", s.name)
		}
	}
	return nil
}

func (r *rig) natsHealthy(i int) error {
	var health struct{ Status, Error string }
	if err := request(r.ctx, time.Second, http.MethodGet, r.monitors[i]+"/healthz", nil, &health); err != nil || health.Status != "ok" {
		return errors.Join(fmt.Errorf("%s is not healthy: %v", r.nats[i].name, health), err)
	}
	return nil
}

func (r *rig) jetStream() jetstream.JetStream {
	js, err := jetstream.New(r.conn, jetstream.WithDefaultTimeout(time.Second))
	r.must(err)
	return js
}

func (r *rig) stream(queueName string) (jetstream.Stream, error) {
	stream, err := r.jetStream().Stream(r.ctx, wire.Stream(wire.DefaultNamespace, queueName))
	if err != nil {
		return nil, fmt.Errorf("the stream of %s: %w", queueName, err)
	}
	return stream, nil
}

// leader returns the index of the NATS server that leads a queue's stream.
func (r *rig) leader(queueName string) (i int) {
	r.await(func() error {
		stream, err := r.stream(queueName)
		if err != nil {
			return err
		}
		if i = slices.IndexFunc(r.nats, func(p *process) bool { return p.name == stream.CachedInfo().Cluster.Leader }); i < 0 {
			return fmt.Errorf("the stream of %s has no leader", queueName)
		}
		return nil
	})
	return i
}

// nodesWhole objects until every node is ready, and sees three with their share of the queues.
func (r *rig) nodesWhole() error {
	for _, p := range r.nodes {
		var list wire.NodeList
		if err := request(r.ctx, time.Second, http.MethodGet, p.addr+"/v1/nodes", nil, &list); err != nil {
			return err
		}
		if len(list.Nodes) != 3 || slices.ContainsFunc(list.Nodes, func(n queue.NodeStatus) bool { return n.State != "active" || len(n.Queues) == 0 }) {
			return fmt.Errorf("%s sees %+v", p.name, list.Nodes)
		}
		if err := request(r.ctx, time.Second, http.MethodGet, p.addr+"/readyz", nil, nil); err != nil {
			return fmt.Errorf("%s is not ready: %w", p.name, err)
		}
	}
	return nil
}

func (s *site) status(ctx context.Context, node int, queueName string) (status queue.Status, err error) {
	err = request(ctx, time.Second, http.MethodGet, s.nodes[node].addr+"/v1/queues/"+queueName, nil, &status)
	if err == nil && status.Problem != "" {
		err = fmt.Errorf("%s: %s", queueName, status.Problem)
	}
	return status, err
}

// owner returns the index of the node that owns a queue.
func (r *rig) owner(queueName string) (i int) {
	r.await(func() error {
		s, err := r.status(r.ctx, 0, queueName)
		if i = slices.IndexFunc(r.nodes, func(p *process) bool { return p.name == s.Owner }); err == nil && i < 0 {
			return fmt.Errorf("%s has no owner", queueName)
		}
		return err
	})
	return i
}
